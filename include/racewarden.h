/* Annotations for programs that Racewarden checks, in C and C++.
 *
 * Most programs need none. Use one where order comes from something that the check cannot see,
 * such as assembly, another process or a library that is not instrumented.
 *
 * In a build without instrumentation each does nothing, and there is nothing to link. They stand on
 * ThreadSanitizer's interface, so they work under ThreadSanitizer too.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0 */
#ifndef RACEWARDEN_H
#define RACEWARDEN_H

#include <stddef.h>

/* 1 if this file is being instrumented, and otherwise 0. */
#if defined(__SANITIZE_THREAD__)
#define RACEWARDEN_ENABLED 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define RACEWARDEN_ENABLED 1
#endif
#endif
#ifndef RACEWARDEN_ENABLED
#define RACEWARDEN_ENABLED 0
#endif

/* Everything that this thread has done happens before whatever another does after it has called
 * RACEWARDEN_ACQUIRE with the same address. The address is only a name. */
#define RACEWARDEN_RELEASE(address) RACEWARDEN_CALL_(racewarden_release_(address))
#define RACEWARDEN_ACQUIRE(address) RACEWARDEN_CALL_(racewarden_acquire_(address))

/* Races on these bytes are not reported. */
#define RACEWARDEN_BENIGN_RACE(address, size) \
  RACEWARDEN_CALL_(racewarden_benign_(__FILE__, __LINE__, address, size, ""))

/* The thread's reads and writes between these two are not checked. Pairs may nest. */
#define RACEWARDEN_IGNORE_BEGIN() RACEWARDEN_CALL_(racewarden_ignore_begin_(__FILE__, __LINE__))
#define RACEWARDEN_IGNORE_END() RACEWARDEN_CALL_(racewarden_ignore_end_(__FILE__, __LINE__))

/* What reports call this thread. */
#define RACEWARDEN_THREAD_NAME(name) RACEWARDEN_CALL_(racewarden_name_(__FILE__, __LINE__, name))

/* A lock of your own takes part in the lock analyses if each of its operations lies between a
 * BEFORE and an AFTER with the same flags. The code between the two is not checked. */
#define RACEWARDEN_EXCLUSIVE 0u
#define RACEWARDEN_SHARED 8u
/* An attempt that does not wait for good. */
#define RACEWARDEN_TRY 16u
/* Added in RACEWARDEN_AFTER_LOCK if the attempt did not get the lock. */
#define RACEWARDEN_FAILED 32u

#define RACEWARDEN_LOCK_CREATED(lock) RACEWARDEN_CALL_(racewarden_create_(lock, 0))
#define RACEWARDEN_LOCK_DESTROYED(lock) RACEWARDEN_CALL_(racewarden_destroy_(lock, 0))
#define RACEWARDEN_BEFORE_LOCK(lock, flags) RACEWARDEN_CALL_(racewarden_pre_lock_(lock, flags))
#define RACEWARDEN_AFTER_LOCK(lock, flags) RACEWARDEN_CALL_(racewarden_post_lock_(lock, flags, 0))
#define RACEWARDEN_BEFORE_UNLOCK(lock, flags) RACEWARDEN_CALL_(racewarden_pre_unlock_(lock, flags))
#define RACEWARDEN_AFTER_UNLOCK(lock, flags) RACEWARDEN_CALL_(racewarden_post_unlock_(lock, flags))

/* The rest is private. The functions have names of their own here, so that they cannot clash with
 * another header's declarations of the same symbols. */
#if RACEWARDEN_ENABLED
#define RACEWARDEN_CALL_(call) ((void)call)
#else
#define RACEWARDEN_CALL_(call) ((void)sizeof((call, 0)))
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef const volatile void *racewarden_address_;

#pragma GCC visibility push(default)
void racewarden_release_(racewarden_address_) __asm__("__tsan_release");
void racewarden_acquire_(racewarden_address_) __asm__("__tsan_acquire");
void racewarden_benign_(const char *, int, racewarden_address_, size_t, const char *)
    __asm__("AnnotateBenignRaceSized");
void racewarden_ignore_begin_(const char *, int) __asm__("AnnotateIgnoreWritesBegin");
void racewarden_ignore_end_(const char *, int) __asm__("AnnotateIgnoreWritesEnd");
void racewarden_name_(const char *, int, const char *) __asm__("AnnotateThreadName");
void racewarden_create_(racewarden_address_, unsigned) __asm__("__tsan_mutex_create");
void racewarden_destroy_(racewarden_address_, unsigned) __asm__("__tsan_mutex_destroy");
void racewarden_pre_lock_(racewarden_address_, unsigned) __asm__("__tsan_mutex_pre_lock");
void racewarden_post_lock_(racewarden_address_, unsigned, int) __asm__("__tsan_mutex_post_lock");
int racewarden_pre_unlock_(racewarden_address_, unsigned) __asm__("__tsan_mutex_pre_unlock");
void racewarden_post_unlock_(racewarden_address_, unsigned) __asm__("__tsan_mutex_post_unlock");
#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
