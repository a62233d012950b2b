// A thread's table of TLS sockets, and the functions by which JavaScript works them.
#include "kernel.h"

#ifdef __linux__
#include <errno.h>
#include <openssl/err.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "tls.h"

enum { MOST_SOCKETS = 1 << 20, MOST_SETTING_BYTES = 256, MOST_EXPORTED_BYTES = 256 };
// The low bits of an entry in `ready`.
enum { IS_READABLE = 1, IS_WRITABLE = 2, READY_BITS = 2 };

typedef struct {
  tls_engine engine;
  char ciphers[MOST_SETTING_BYTES], suites[MOST_SETTING_BYTES], groups[MOST_SETTING_BYTES];
} configured_engine;

static napi_value fail(napi_env env, const char *message) {
  ERR_clear_error();
  return throw_error(env, message);
}

static void drop_user(napi_env env, void *unused, void *hint) {
  tls_engine *engine = hint;
  if (--engine->users == 0) free(engine);
}

// Also runs if the thread ends first.
static void shut_down(void *data) {
  tls_engine *engine = data;
  for (size_t id = 0; id < engine->capacity; id++) {
    if (engine->sockets[id]) free_socket(engine->sockets[id]);
  }
  free(engine->sockets);
  SSL_CTX_free(engine->client);
  SSL_CTX_free(engine->server);
  BIO_meth_free(engine->method);
  close(engine->epoll);
  engine->sockets = NULL;
  engine->capacity = 0;
  engine->epoll = -1;
  drop_user(engine->env, NULL, engine);
}

static tls_engine *begin_engine_call(call *self, napi_env env, napi_callback_info info, size_t count) {
  begin_call(self, env, info, count);
  tls_engine *engine = self->data;
  return engine->epoll >= 0 || refuse(self, "the TLS engine is closed") ? engine : NULL;
}

// Every call on a socket has its id first.
static inline tls_socket *begin_socket_call(call *self, napi_env env, napi_callback_info info, size_t count) {
  size_t id;
  begin_call(self, env, info, count);
  if (!whole_argument(self, 0, MOST_SOCKETS - 1, &id)) return NULL;
  tls_engine *engine = self->data;
  if (id < engine->capacity && engine->sockets[id]) return engine->sockets[id];
  refuse(self, "no such socket");
  return NULL;
}

static bool text_argument(const call *self, int index, char out[MOST_SETTING_BYTES]) {
  size_t length;
  return (napi_get_value_string_latin1(self->env, self->arguments[index], out, MOST_SETTING_BYTES, &length) == napi_ok &&
          length < MOST_SETTING_BYTES - 1) ||
         refuse(self, "not a short string");
}

static napi_value close_engine(napi_env env, napi_callback_info info) {
  call self;
  tls_engine *engine = begin_engine_call(&self, env, info, 0);
  if (!engine) return NULL;
  napi_remove_env_cleanup_hook(env, shut_down, engine);
  shut_down(engine);
  return NULL;
}

static napi_value identify(napi_env env, napi_callback_info info) {
  call self;
  span key, certificate;
  configured_engine *its = (configured_engine *)begin_engine_call(&self, env, info, 2);
  if (!its || !bytes_argument(&self, 0, &key) || !bytes_argument(&self, 1, &certificate)) return NULL;
  SSL_CTX *context =
      key.length <= INT32_MAX && certificate.length <= INT32_MAX
          ? new_server_context(its->ciphers, its->suites, its->groups, its->engine.record_bytes, key, certificate)
          : NULL;
  if (!context) return fail(env, "OpenSSL cannot use this key and certificate");
  // Sockets that began with the old one hold it until they end.
  SSL_CTX_free(its->engine.server);
  its->engine.server = context;
  return NULL;
}

static bool make_room(tls_engine *engine, size_t id) {
  if (id < engine->capacity) return true;
  size_t capacity = 2 * id + 64;
  tls_socket **grown = realloc(engine->sockets, capacity * sizeof *grown);
  if (!grown) return false;
  memset(grown + engine->capacity, 0, (capacity - engine->capacity) * sizeof *grown);
  engine->sockets = grown;
  engine->capacity = capacity;
  return true;
}

static napi_value open_socket(napi_env env, napi_callback_info info) {
  call self;
  size_t id, fd;
  char name[MOST_SETTING_BYTES];
  tls_engine *engine = begin_engine_call(&self, env, info, 3);
  if (!engine || !whole_argument(&self, 0, MOST_SOCKETS - 1, &id) || !whole_argument(&self, 1, INT32_MAX, &fd) ||
      !text_argument(&self, 2, name)) {
    return NULL;
  }
  if (!make_room(engine, id)) return fail(env, "no memory for a socket");
  if (engine->sockets[id]) return fail(env, "that id is in use");
  if (!name[0] && !engine->server) return fail(env, "a server needs a certificate");
  engine->sockets[id] = new_socket(engine, (uint32_t)id, (int)fd, name[0] ? name : NULL);
  return engine->sockets[id] ? NULL : fail(env, "no memory for a socket");
}

static napi_value release(napi_env env, napi_callback_info info) {
  call self;
  tls_socket *socket = begin_socket_call(&self, env, info, 1);
  if (!socket) return NULL;
  socket->engine->sockets[socket->id] = NULL;
  free_socket(socket);
  return NULL;
}

static napi_value poll_sockets(napi_env env, napi_callback_info info) {
  call self;
  struct epoll_event events[MOST_READY];
  tls_engine *engine = begin_engine_call(&self, env, info, 0);
  if (!engine) return NULL;
  int count = epoll_wait(engine->epoll, events, MOST_READY, 0);
  for (int index = 0; index < count; index++) {
    uint32_t id = events[index].data.u32, what = events[index].events;
    uint32_t broken = what & (EPOLLERR | EPOLLHUP);
    engine->ready[index] = (int32_t)(id << READY_BITS | (what & EPOLLIN || broken ? IS_READABLE : 0) |
                                     (what & EPOLLOUT || broken ? IS_WRITABLE : 0));
  }
  // Other code in this thread may have left errors, which SSL_get_error would take for a socket's.
  if (ERR_peek_error()) ERR_clear_error();
  return number_value(env, count < 0 ? 0 : count);
}

static napi_value read_call(napi_env env, napi_callback_info info) {
  call self;
  span target;
  size_t at, limit;
  tls_socket *socket = begin_socket_call(&self, env, info, 4);
  if (!socket || !bytes_argument(&self, 1, &target) || !whole_argument(&self, 2, target.length, &at) ||
      !whole_argument(&self, 3, MOST_READ_BYTES, &limit)) {
    return NULL;
  }
  if (limit + MOST_RECORD_BYTES > target.length - at) {
    refuse(&self, "no room for a read");
    return NULL;
  }
  return number_value(env, (double)read_socket(socket, limit, target.bytes + at));
}

static napi_value write_call(napi_env env, napi_callback_info info) {
  call self;
  span source;
  size_t at, length;
  tls_socket *socket = begin_socket_call(&self, env, info, 4);
  if (!socket || !bytes_argument(&self, 1, &source) || !whole_argument(&self, 2, source.length, &at) ||
      !whole_argument(&self, 3, MOST_WRITE_BYTES, &length)) {
    return NULL;
  }
  if (length > source.length - at) refuse(&self, "argument out of range");
  else if (!socket->is_secured) refuse(&self, "TLS is not up");
  else write_socket(socket, source.bytes + at, length);
  return NULL;
}

static napi_value flush_call(napi_env env, napi_callback_info info) {
  call self;
  tls_socket *socket = begin_socket_call(&self, env, info, 1);
  if (socket) flush_socket(socket);
  return NULL;
}

static napi_value set_reading_call(napi_env env, napi_callback_info info) {
  call self;
  bool is_reading;
  tls_socket *socket = begin_socket_call(&self, env, info, 2);
  if (socket && boolean_argument(&self, 1, &is_reading)) set_reading(socket, is_reading);
  return NULL;
}

static napi_value failure(napi_env env, napi_callback_info info) {
  call self;
  napi_value text = NULL;
  tls_socket *socket = begin_socket_call(&self, env, info, 1);
  if (!socket) return NULL;
  if (!socket->fault) return number_value(env, socket->error);
  napi_create_string_latin1(env, socket->fault, NAPI_AUTO_LENGTH, &text);
  return text;
}

static napi_value certificate(napi_env env, napi_callback_info info) {
  call self;
  napi_value result = NULL;
  uint8_t *der = NULL;
  tls_socket *socket = begin_socket_call(&self, env, info, 1);
  if (!socket) return NULL;
  X509 *found = SSL_is_server(socket->ssl) ? SSL_get_certificate(socket->ssl) : SSL_get0_peer_certificate(socket->ssl);
  int length = found ? i2d_X509(found, &der) : 0;
  if (length > 0) napi_create_buffer_copy(env, (size_t)length, der, NULL, &result);
  OPENSSL_free(der);
  ERR_clear_error();
  return result;
}

static napi_value export_keying_material(napi_env env, napi_callback_info info) {
  call self;
  span out, context;
  char label[MOST_SETTING_BYTES];
  tls_socket *socket = begin_socket_call(&self, env, info, 4);
  if (!socket || !bytes_argument(&self, 1, &out) || !text_argument(&self, 2, label) ||
      !bytes_argument(&self, 3, &context)) {
    return NULL;
  }
  bool is_done = socket->is_secured && out.length <= MOST_EXPORTED_BYTES &&
                 SSL_export_keying_material(socket->ssl, out.bytes, out.length, label, strlen(label), context.bytes,
                                            context.length, 1) == 1;
  return is_done ? NULL : fail(env, "cannot export keying material");
}

static const named_function engine_functions[] = {
    {"close", close_engine},
    {"identify", identify},
    {"open", open_socket},
    {"release", release},
    {"poll", poll_sockets},
    {"read", read_call},
    {"write", write_call},
    {"flush", flush_call},
    {"setReading", set_reading_call},
    {"failure", failure},
    {"certificate", certificate},
    {"exportKeyingMaterial", export_keying_material},
    {NULL, NULL},
};

static bool add_words(napi_env env, napi_value object, const char *name, int32_t *words, size_t count, tls_engine *engine) {
  napi_value memory, view;
  // Counted first: if Node fails here, it may still run the finalizer.
  engine->users++;
  return napi_create_external_arraybuffer(env, words, count * sizeof *words, drop_user, engine, &memory) == napi_ok &&
         napi_create_typedarray(env, napi_int32_array, count, memory, 0, &view) == napi_ok &&
         napi_set_named_property(env, object, name, view) == napi_ok;
}

static napi_value describe(napi_env env, tls_engine *engine) {
  napi_value calls;
  bool is_made = napi_create_object(env, &calls) == napi_ok &&
                 napi_set_named_property(env, calls, "fd", number_value(env, engine->epoll)) == napi_ok &&
                 add_words(env, calls, "report", engine->report, REPORT_WORDS, engine) &&
                 add_words(env, calls, "ready", engine->ready, MOST_READY, engine);
  for (const named_function *entry = engine_functions; is_made && entry->name; entry++) {
    napi_value function = add_function(env, calls, *entry, engine);
    is_made = function && napi_add_finalizer(env, function, NULL, drop_user, engine, NULL) == napi_ok;
    engine->users += is_made;
  }
  return is_made ? calls : NULL;
}

static napi_value create_tls(napi_env env, napi_callback_info info) {
  call self;
  begin_call(&self, env, info, 4);
  configured_engine *its = calloc(1, sizeof *its);
  if (!its) return throw_error(env, "no memory for TLS");
  tls_engine *engine = &its->engine;
  if (!text_argument(&self, 0, its->ciphers) || !text_argument(&self, 1, its->suites) ||
      !text_argument(&self, 2, its->groups) || !whole_argument(&self, 3, MOST_RECORD_BYTES, &engine->record_bytes)) {
    free(its);
    return NULL;
  }
  engine->users = 1;
  engine->env = env;
  engine->epoll = epoll_create1(EPOLL_CLOEXEC);
  const char *problem = engine->epoll < 0 ? strerror(errno) : "OpenSSL cannot be set up for links";
  engine->method = new_bio_method();
  engine->client = new_client_context(its->ciphers, its->suites, its->groups, engine->record_bytes);
  napi_value calls = engine->epoll >= 0 && engine->method && engine->client ? describe(env, engine) : NULL;
  if (calls && napi_add_env_cleanup_hook(env, shut_down, engine) == napi_ok) return calls;
  shut_down(engine);
  return fail(env, problem);
}

const named_function tls_functions[] = {{"createTls", create_tls}, {NULL, NULL}};
#else
const named_function tls_functions[] = {{NULL, NULL}};
#endif
