// File descriptors that Node's own classes cannot hold: watching one in the event loop, and eventfds between threads.
// tls-calls.ts says what each function promises.
#include "kernel.h"

#ifdef __linux__
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <unistd.h>
#include <uv.h>

// What `watch`'s function is told.
enum { STOPPED, STARTED, CLOSED };

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  napi_async_cleanup_hook_handle hook;
  // The loop until the handle has closed, and the JavaScript function until it is collected.
  int users;
  bool is_closing;
} watcher;

static void drop_user(napi_env env, void *unused, void *hint) {
  watcher *self = hint;
  if (--self->users == 0) free(self);
}

static void closed(uv_handle_t *handle) {
  watcher *self = handle->data;
  if (self->hook) napi_remove_async_cleanup_hook(self->hook);
  drop_user(NULL, NULL, self);
}

// Also runs if the thread ends first. Node then keeps the loop going until `closed`.
static void close_watcher(napi_async_cleanup_hook_handle unused, void *data) {
  watcher *self = data;
  if (self->is_closing) return;
  self->is_closing = true;
  if (self->callback) napi_delete_reference(self->env, self->callback);
  uv_close((uv_handle_t *)&self->poll, closed);
}

static void readable(uv_poll_t *poll, int status, int events) {
  watcher *self = poll->data;
  napi_env env = self->env;
  napi_handle_scope scope;
  napi_value callback, error;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;
  bool has_thrown = false;
  if (napi_get_reference_value(env, self->callback, &callback) == napi_ok &&
      napi_make_callback(env, NULL, callback, callback, 0, NULL, NULL) != napi_ok) {
    napi_is_exception_pending(env, &has_thrown);
  }
  if (has_thrown && napi_get_and_clear_last_exception(env, &error) == napi_ok) napi_fatal_exception(env, error);
  napi_close_handle_scope(env, scope);
}

static napi_value set_watch(napi_env env, napi_callback_info info) {
  call self;
  size_t mode;
  begin_call(&self, env, info, 1);
  watcher *its = self.data;
  if (!whole_argument(&self, 0, CLOSED, &mode) || its->is_closing) return NULL;
  if (mode == CLOSED) close_watcher(NULL, its);
  else if (mode == STOPPED) uv_poll_stop(&its->poll);
  else if (!uv_is_active((uv_handle_t *)&its->poll)) uv_poll_start(&its->poll, UV_READABLE, readable);
  return NULL;
}

static bool begin_fd_call(call *self, napi_env env, napi_callback_info info, size_t count, int *fd) {
  size_t value;
  begin_call(self, env, info, count);
  if (!whole_argument(self, 0, INT32_MAX, &value)) return false;
  *fd = (int)value;
  return true;
}

static napi_value watch(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  uv_loop_t *loop;
  napi_value function;
  if (!begin_fd_call(&self, env, info, 2, &fd)) return NULL;
  watcher *its = calloc(1, sizeof *its);
  if (!its || napi_get_uv_event_loop(env, &loop) != napi_ok || uv_poll_init(loop, &its->poll, fd) != 0) {
    free(its);
    return throw_error(env, "cannot watch that file descriptor");
  }
  its->poll.data = its;
  its->env = env;
  its->users = 1;
  if (napi_create_reference(env, self.arguments[1], 1, &its->callback) == napi_ok &&
      napi_add_async_cleanup_hook(env, close_watcher, its, &its->hook) == napi_ok &&
      napi_create_function(env, "setWatch", NAPI_AUTO_LENGTH, set_watch, its, &function) == napi_ok &&
      napi_add_finalizer(env, function, NULL, drop_user, its, NULL) == napi_ok) {
    its->users++;
    return function;
  }
  close_watcher(NULL, its);
  return throw_error(env, "cannot watch that file descriptor");
}

static napi_value fd_or_error(napi_env env, int fd) { return number_value(env, fd >= 0 ? fd : -errno); }

static napi_value duplicate(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  return begin_fd_call(&self, env, info, 1, &fd) ? fd_or_error(env, fcntl(fd, F_DUPFD_CLOEXEC, 0)) : NULL;
}

static napi_value close_fd(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  if (begin_fd_call(&self, env, info, 1, &fd)) close(fd);
  return NULL;
}

static napi_value open_bell(napi_env env, napi_callback_info info) {
  return fd_or_error(env, eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
}

static napi_value ring_bell(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  if (begin_fd_call(&self, env, info, 1, &fd)) eventfd_write(fd, 1);
  return NULL;
}

static napi_value silence_bell(napi_env env, napi_callback_info info) {
  call self;
  int fd;
  if (begin_fd_call(&self, env, info, 1, &fd)) eventfd_read(fd, &(eventfd_t){0});
  return NULL;
}

static napi_value name_thread(napi_env env, napi_callback_info info) {
  call self;
  char name[16];
  begin_call(&self, env, info, 1);
  if (napi_get_value_string_latin1(env, self.arguments[0], name, sizeof name, NULL) == napi_ok) prctl(PR_SET_NAME, name);
  else refuse(&self, "not a name");
  return NULL;
}

const named_function event_functions[] = {
    {"watch", watch},        {"duplicate", duplicate},      {"close", close_fd},         {"openBell", open_bell},
    {"ringBell", ring_bell}, {"silenceBell", silence_bell}, {"nameThread", name_thread}, {NULL, NULL},
};
#else
const named_function event_functions[] = {{NULL, NULL}};
#endif
