// The sandbox's exports, and the way to be rid of io_uring, whose operations no seccomp filter sees.
#define _GNU_SOURCE
#include "sandbox.h"

#ifndef HAS_SANDBOX

napi_value sandbox_calls(napi_env env, napi_callback_info info) { return NULL; }

#else

#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static napi_value has_io_uring(napi_env env, napi_callback_info info) {
  return boolean_value(env, syscall(IO_URING_SETUP, 0, NULL) < 0 && errno == EFAULT);
}

// Strings that each end in a zero byte, as a list that ends in NULL.
static char **split_strings(span packed) {
  char **list = calloc(packed.length + 1, sizeof *list);
  for (size_t at = 0, count = 0; list && at < packed.length; at += strlen((char *)packed.bytes + at) + 1) {
    list[count++] = (char *)packed.bytes + at;
  }
  return list;
}

static bool replace_input(span input) {
  int fd = (int)syscall(SYS_memfd_create, "input", 0);
  if (fd < 0) return false;
  bool is_done = pwrite(fd, input.bytes, input.length, 0) == (ssize_t)input.length && dup2(fd, STDIN_FILENO) >= 0;
  close(fd);
  return is_done;
}

static napi_value restart_without_io_uring(napi_env env, napi_callback_info info) {
  call self;
  span command, input;
  size_t last_kept, also_kept;
  begin_call(&self, env, info, 4);
  if (!bytes_argument(&self, 0, &command) || !whole_argument(&self, 1, 255, &last_kept) ||
      !bytes_argument(&self, 2, &input) || !whole_argument(&self, 3, INT32_MAX, &also_kept)) {
    return NULL;
  }
  if (command.length == 0 || command.bytes[command.length - 1] != 0) {
    refuse(&self, "not a command");
    return NULL;
  }
  char **words = split_strings(command);
  if (words && (input.length == 0 || replace_input(input)) && deny_io_uring()) {
    // Node has marked them all to be closed.
    for (size_t fd = 0; fd <= last_kept; fd++) fcntl((int)fd, F_SETFD, 0);
    fcntl((int)also_kept, F_SETFD, 0);
    execv(words[0], words + 1);
  }
  throw_errno(env);
  free(words);
  return NULL;
}

napi_value sandbox_calls(napi_env env, napi_callback_info info) {
  static const named_function functions[] = {
      {"hasIoUring", has_io_uring},
      {"restartWithoutIoUring", restart_without_io_uring},
      {"filterCalls", filter_calls},
      {"landlockVersion", landlock_version},
      {"createRuleset", create_ruleset},
      {"addRule", add_rule},
      {"restrictThreads", restrict_threads},
  };
  napi_value sandbox;
  bool is_made = napi_create_object(env, &sandbox) == napi_ok;
  for (size_t index = 0; is_made && index < sizeof functions / sizeof *functions; index++) {
    is_made = add_function(env, sandbox, functions[index], NULL) != NULL;
  }
  return is_made ? sandbox : NULL;
}

#endif
