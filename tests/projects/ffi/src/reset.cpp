extern "C" void reset_in_cpp(unsigned *counter) {
  *counter = 0; // <- site
}
