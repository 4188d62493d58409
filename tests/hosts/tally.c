// A Python extension. Each function adds one to a total of its own, and is called by two threads.
#include <Python.h>
#include <sched.h>

static long guarded, released;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static PyObject *add_holding(PyObject *module, PyObject *nothing) {
  return PyLong_FromLong(++guarded);
}

// Keeps both threads outside the interpreter until each has had its turn, and orders nothing.
static void meet(int *arrivals) {
  __atomic_fetch_add(arrivals, 1, __ATOMIC_RELAXED);
  while (__atomic_load_n(arrivals, __ATOMIC_RELAXED) < 2) sched_yield();
}

static PyObject *add_released(PyObject *module, PyObject *locks) {
  static int before, after, turns;
  int is_locked = PyObject_IsTrue(locks);
  long total;
  Py_BEGIN_ALLOW_THREADS
  meet(&before);
  if (__atomic_fetch_add(&turns, 1, __ATOMIC_RELAXED))
    while (!__atomic_load_n(&after, __ATOMIC_RELAXED)) sched_yield();
  if (is_locked) pthread_mutex_lock(&mutex);
  total = ++released; // <- site
  if (is_locked) pthread_mutex_unlock(&mutex);
  meet(&after);
  Py_END_ALLOW_THREADS
  return PyLong_FromLong(total);
}

static PyMethodDef functions[] = {
    {"add_holding", add_holding, METH_NOARGS}, {"add_released", add_released, METH_O}, {0}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "tally", 0, -1, functions};

PyMODINIT_FUNC PyInit_tally(void) { return PyModule_Create(&module); }
