// Neither Debian nor npm has a Node that was built for musl. This gives the usual Node, and Debian's C++ libraries, the
// few names of glibc's that musl lacks, so that they run on musl. The addon may use none of them.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/random.h>
#include <time.h>

char __libc_single_threaded;
void *__libc_stack_end;
unsigned __cpu_model[4];

int __cpu_indicator_init(void) { return 0; }
const char *gnu_get_libc_version(void) { return "2.28"; }
int fcntl64(int fd, int command, long argument) { return fcntl(fd, command, argument); }
int __register_atfork(void (*before)(void), void (*parent)(void), void (*child)(void)) {
  return pthread_atfork(before, parent, child);
}
size_t __strftime_l(char *out, size_t size, const char *format, const struct tm *time, locale_t locale) {
  return strftime_l(out, size, format, time, locale);
}
unsigned arc4random(void) {
  unsigned value;
  if (getrandom(&value, sizeof value, 0) != sizeof value) abort();
  return value;
}

// A thread's C++ objects are left undestroyed.
int __cxa_thread_atexit_impl(void) { return 0; }
int __res_init(void) { return 0; }
int backtrace(void) { return 0; }
// OpenSSL asks once whether it can have fibres.
int getcontext(void) { return -1; }

#define NEVER_CALLED(name) \
  void name(void) { abort(); }
NEVER_CALLED(_dl_find_object)
NEVER_CALLED(backtrace_symbols)
NEVER_CALLED(backtrace_symbols_fd)
NEVER_CALLED(makecontext)
NEVER_CALLED(setcontext)
NEVER_CALLED(strfromf128)
