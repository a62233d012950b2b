// The system calls about the process and its files that Node does not offer. system.ts says what each one promises.
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/prctl.h>
#endif
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "kernel.h"
#include "sandbox.h"

void tune_heap(void) {
#ifdef __GLIBC__
  // Left alone, glibc raises both thresholds after the first large free, and from then on keeps what a peak took.
  mallopt(M_MMAP_THRESHOLD, 512 << 10);
  mallopt(M_TRIM_THRESHOLD, 4 << 20);
  // It also gives each thread an arena, whose free space no other thread can use.
  mallopt(M_ARENA_MAX, 4);
#endif
}

void discard_pages(uint8_t *start, size_t length) {
  size_t page = (size_t)sysconf(_SC_PAGESIZE);
  size_t head = -(uintptr_t)start % page;
  if (length > head) madvise(start + head, (length - head) / page * page, MADV_DONTNEED);
}

static napi_value trim_heap(napi_env env, napi_callback_info info) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
  return NULL;
}

static napi_value lock_file(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  if (!begin_descriptor_call(&self, env, info, 1, &fd)) return NULL;
  if (flock(fd, LOCK_EX | LOCK_NB) == 0) return boolean_value(env, true);
  return errno == EWOULDBLOCK ? boolean_value(env, false) : throw_error(env, strerror(errno));
}

static napi_value raise_descriptor_limit(napi_env env, napi_callback_info info) {
  struct rlimit limit;
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return throw_error(env, strerror(errno));
  struct rlimit raised = {limit.rlim_max, limit.rlim_max};
  rlim_t in_force = setrlimit(RLIMIT_NOFILE, &raised) == 0 ? limit.rlim_max : limit.rlim_cur;
  return number_value(env, in_force < INT32_MAX ? (double)in_force : INT32_MAX);
}

enum { MOST_COUNTED = 256 };

// The lowest free descriptor is always given out, so the highest are nearly always free, and one call shows that.
static bool are_highest_free(int count) {
  struct rlimit limit;
  struct pollfd highest[MOST_COUNTED];
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur < (rlim_t)count) return false;
  int end = limit.rlim_cur < INT32_MAX ? (int)limit.rlim_cur : INT32_MAX;
  for (int index = 0; index < count; index++) highest[index] = (struct pollfd){.fd = end - 1 - index};
  if (poll(highest, (nfds_t)count, 0) != count) return false;
  for (int index = 0; index < count; index++) {
    if (!(highest[index].revents & POLLNVAL)) return false;
  }
  return true;
}

// Holds one at a time, so that other threads can open files meanwhile. Node always has a standard error to copy.
static bool can_find_free(int count) {
  for (int last = -1; count > 0; count--) {
    last = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, last + 1);
    if (last < 0) return false;
    close(last);
  }
  return true;
}

static napi_value has_free_descriptors(napi_env env, napi_callback_info info) {
  call self;
  size_t count;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, MOST_COUNTED, &count)) return NULL;
  return boolean_value(env, are_highest_free((int)count) || can_find_free((int)count));
}

static napi_value allow_debuggers(napi_env env, napi_callback_info info) {
  call self;
  bool is_allowed;
  begin_call(&self, env, info, 1);
  if (!boolean_argument(&self, 0, &is_allowed)) return NULL;
#ifdef __linux__
  return boolean_value(env, prctl(PR_SET_DUMPABLE, (unsigned long)is_allowed, 0UL, 0UL, 0UL) == 0);
#else
  return boolean_value(env, false);
#endif
}

static napi_value ended_child(napi_env env, napi_callback_info info) {
  siginfo_t child = {0};
  return number_value(env, waitid(P_ALL, 0, &child, WEXITED | WNOHANG | WNOWAIT) == 0 ? child.si_pid : 0);
}

static napi_value reap_child(napi_env env, napi_callback_info info) {
  call self;
  size_t pid;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, INT32_MAX, &pid)) return NULL;
  return boolean_value(env, pid > 0 && waitpid((pid_t)pid, NULL, WNOHANG) > 0);
}

const named_function system_functions[] = {
    {"trimHeap", trim_heap},
    {"lockFile", lock_file},
    {"raiseDescriptorLimit", raise_descriptor_limit},
    {"hasFreeDescriptors", has_free_descriptors},
    {"endedChild", ended_child},
    {"reapChild", reap_child},
    {"allowDebuggers", allow_debuggers},
    {"sandboxCalls", sandbox_calls},
    {"limitScriptHeap", limit_script_heap},
    {"startCollecting", start_collecting},
    {NULL, NULL},
};
