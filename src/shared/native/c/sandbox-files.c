// Landlock. It binds only the thread that asks, and threads that this one starts later, and Node has started several
// before any script runs. So each is sent a signal, and asks from the handler.
#define _GNU_SOURCE
#include "sandbox.h"

#ifdef HAS_SANDBOX

#include <signal.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

// From <linux/landlock.h>, which a host may lack though the Linux that later runs this has Landlock.
enum { CREATE_RULESET = 444, ADD_RULE = 445, RESTRICT_SELF = 446, ASK_VERSION = 1, RULE_PATH_BENEATH = 1 };

typedef struct __attribute__((packed)) {
  uint64_t rights;
  int32_t fd;
} path_rule;

enum {
  // One of Node's threads blocks every signal that it can. glibc and musl both keep this one for themselves, and let
  // no thread block it. They use it only while a thread changes user or cancels another.
  LIBRARY_SIGNAL = 33,
  PATIENCE_MS = 10000,
};

napi_value landlock_version(napi_env env, napi_callback_info info) {
  long version = syscall(CREATE_RULESET, NULL, 0, ASK_VERSION);
  return version < 0 ? throw_errno(env) : number_value(env, (double)version);
}

napi_value create_ruleset(napi_env env, napi_callback_info info) {
  call self;
  size_t rights;
  begin_call(&self, env, info, 1);
  if (!whole_argument(&self, 0, UINT32_MAX, &rights)) return NULL;
  long fd = syscall(CREATE_RULESET, &(uint64_t){rights}, sizeof(uint64_t), 0);
  return fd < 0 ? throw_errno(env) : number_value(env, (double)fd);
}

napi_value add_rule(napi_env env, napi_callback_info info) {
  call self;
  size_t ruleset, fd, rights;
  begin_call(&self, env, info, 3);
  if (!whole_argument(&self, 0, INT32_MAX, &ruleset) || !whole_argument(&self, 1, INT32_MAX, &fd) ||
      !whole_argument(&self, 2, UINT32_MAX, &rights)) {
    return NULL;
  }
  long result = syscall(ADD_RULE, (int)ruleset, RULE_PATH_BENEATH, &(path_rule){rights, (int32_t)fd}, 0);
  // A pipe or a socket, which Landlock never refuses.
  return result == 0 || errno == EBADFD ? NULL : throw_errno(env);
}

// Signal handlers belong to the whole process, so these do too. The answer is a thread's id, negated if it failed.
static atomic_int offered_ruleset, answer;

static void restrict_this_thread(int number) {
  int saved = errno;
  int thread = (int)syscall(SYS_gettid);
  bool is_done = prctl(PR_SET_NO_NEW_PRIVS, 1UL, 0UL, 0UL, 0UL) == 0 && syscall(RESTRICT_SELF, offered_ruleset, 0) == 0;
  answer = is_done ? thread : -thread;
  errno = saved;
}

// Linux's own `struct sigaction`. The C library refuses to touch its signals.
typedef struct {
  void (*handler)(int);
  uint64_t flags, restorer, mask;
} raw_action;

static bool swap_action(int number, const raw_action *next, raw_action *before) {
  return syscall(SYS_rt_sigaction, number, next, before, sizeof(uint64_t)) == 0;
}

// Returning from a handler takes code of the C library's, so the library fills in the action, on a spare signal.
static bool make_action(raw_action *out) {
  raw_action spare;
  struct sigaction wanted = {.sa_handler = restrict_this_thread, .sa_flags = SA_RESTART};
  return swap_action(SIGRTMAX, NULL, &spare) && sigaction(SIGRTMAX, &wanted, NULL) == 0 &&
         swap_action(SIGRTMAX, &spare, out);
}

// True too if the thread has ended.
static bool ask_thread(int thread) {
  answer = 0;
  for (int waited = 0, number = LIBRARY_SIGNAL; waited < PATIENCE_MS; waited++, number = 0) {
    if (syscall(SYS_tgkill, getpid(), thread, number) != 0) return errno == ESRCH;
    int said = answer;
    if (said == thread || said == -thread) return said > 0;
    nanosleep(&(struct timespec){0, 1000000}, NULL);
  }
  return false;
}

napi_value restrict_threads(napi_env env, napi_callback_info info) {
  call self;
  size_t ruleset, missed = 0;
  span threads;
  raw_action ours, before;
  begin_call(&self, env, info, 2);
  if (!whole_argument(&self, 0, INT32_MAX, &ruleset) || !array_argument(&self, 1, napi_int32_array, &threads)) {
    return NULL;
  }
  offered_ruleset = (int)ruleset;
  if (!make_action(&ours) || !swap_action(LIBRARY_SIGNAL, &ours, &before)) return throw_errno(env);
  for (size_t index = 0; index < threads.length; index++) missed += !ask_thread(((int32_t *)threads.bytes)[index]);
  // Ignoring a signal discards any that has not been taken, which the library's own handler would not expect.
  swap_action(LIBRARY_SIGNAL, &(raw_action){.handler = SIG_IGN}, NULL);
  swap_action(LIBRARY_SIGNAL, &before, NULL);
  return number_value(env, (double)missed);
}

#endif
