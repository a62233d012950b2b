// One socket's TLS. OpenSSL reads from and writes to the engine's two buffers, so a call makes one recv or one send
// however many records it handles, and a socket at rest holds no buffer.
#ifdef __linux__
#include <errno.h>
#include <openssl/err.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include "tls.h"

enum {
  // A handshake with a post-quantum key share and a retry takes under 8 KiB each way.
  MOST_HANDSHAKE_BYTES = 32 * 1024,
  // A KeyUpdate takes 27 bytes to send and microseconds to obey.
  MOST_MESSAGES_IN_A_READ = 64,
  // More than the caller writes to a full socket, so only TLS's own answers can reach it.
  MOST_UNSENT_BYTES = 4 * OUTPUT_BYTES,
  // What OpenSSL keeps while it waits for the rest of a record, and for the rest of a handshake.
  RECORD_BUFFER_BYTES = 17 * 1024,
  HANDSHAKE_BUFFER_BYTES = 48 * 1024,
  // As in tls-settings.ts, which says why.
  SHORT_WRITE_BYTES = 32 * 1024,
  SHORT_RECORD_BYTES = 4096,
};

static bool has_failed(const tls_socket *self) { return self->error || self->fault; }

static void fail(tls_socket *self, const char *fault) {
  if (!has_failed(self)) self->fault = fault;
}

static void fail_with_errno(tls_socket *self) {
  if (!has_failed(self)) self->error = errno;
}

static int give_input(BIO *bio, char *out, size_t wanted, size_t *given) {
  tls_socket *self = BIO_get_data(bio);
  tls_engine *engine = self->engine;
  size_t left = has_failed(self) ? 0 : engine->input_end - engine->input_at;
  *given = wanted < left ? wanted : left;
  if (left == 0) {
    BIO_set_retry_read(bio);
    return 0;
  }
  memcpy(out, engine->input + engine->input_at, *given);
  engine->input_at += *given;
  return 1;
}

static int take_output(BIO *bio, const char *bytes, size_t length, size_t *taken) {
  tls_engine *engine = ((tls_socket *)BIO_get_data(bio))->engine;
  BIO_clear_retry_flags(bio);
  if (length > OUTPUT_BYTES - engine->output_end) return 0;
  memcpy(engine->output + engine->output_end, bytes, length);
  engine->output_end += length;
  *taken = length;
  return 1;
}

static long control(BIO *bio, int command, long number, void *pointer) { return command == BIO_CTRL_FLUSH; }

BIO_METHOD *new_bio_method(void) {
  BIO_METHOD *method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "link");
  if (!method) return NULL;
  BIO_meth_set_read_ex(method, give_input);
  BIO_meth_set_write_ex(method, take_output);
  BIO_meth_set_ctrl(method, control);
  return method;
}

// Two things that OpenSSL would put up with for ever, at a cost to us and none to the peer.
static void see_message(int is_ours, int version, int type, const void *bytes, size_t length, SSL *ssl, void *socket) {
  tls_socket *self = socket;
  if (is_ours && type == SSL3_RT_ALERT && length == 2 && ((const uint8_t *)bytes)[1] == SSL_AD_NO_RENEGOTIATION) {
    fail(self, "the peer asked to renegotiate");
  } else if (!is_ours && type == SSL3_RT_HANDSHAKE && ++self->engine->messages > MOST_MESSAGES_IN_A_READ) {
    fail(self, "the peer sent a flood of TLS handshake messages");
  }
}

// A socket that has failed is watched for room too, which it has or soon reports an error for. So a failure in a call
// whose caller cannot act on it comes up again.
static void update_interest(tls_socket *self) {
  uint32_t wanted = (self->is_reading ? EPOLLIN : 0) | (self->unsent || has_failed(self) ? EPOLLOUT : 0);
  if (wanted == self->interest) return;
  // Left in the set with no interest, it would still report a hang-up in every turn.
  int operation = wanted == 0 ? EPOLL_CTL_DEL : self->interest == 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD;
  struct epoll_event event = {.events = wanted, .data.u32 = self->id};
  if (epoll_ctl(self->engine->epoll, operation, self->fd, &event) == 0) self->interest = wanted;
  else fail_with_errno(self);
}

static void finish_call(tls_socket *self, size_t read, size_t written) {
  int32_t *report = self->engine->report;
  update_interest(self);
  report[REPORT_STATE] =
      (self->is_secured ? IS_SECURED : 0) | (self->unsent ? IS_FULL : 0) | (has_failed(self) ? HAS_FAILED : 0);
  report[REPORT_READ] = (int32_t)read;
  report[REPORT_WRITTEN] = (int32_t)written;
  report[REPORT_HELD] = (int32_t)self->unsent_end + (self->handshake_bytes > 0 ? HANDSHAKE_BUFFER_BYTES
                                                     : self->has_part_of_record ? RECORD_BUFFER_BYTES
                                                                                : 0);
}

// How many bytes the socket took.
static size_t send_some(tls_socket *self, const uint8_t *bytes, size_t length) {
  ssize_t sent = send(self->fd, bytes, length, MSG_NOSIGNAL | MSG_DONTWAIT);
  if (sent >= 0) return (size_t)sent;
  if (errno != EAGAIN && errno != EINTR) fail_with_errno(self);
  return 0;
}

// Sends what OpenSSL has written in this call, and keeps what the socket does not take. Returns the length of all of it.
static size_t send_output(tls_socket *self) {
  tls_engine *engine = self->engine;
  size_t length = engine->output_end;
  if (length == 0) return 0;
  engine->output_end = 0;
  size_t sent = self->unsent ? 0 : send_some(self, engine->output, length);
  if (sent == length || has_failed(self)) return length;
  size_t end = self->unsent_end + length - sent;
  uint8_t *grown = end <= MOST_UNSENT_BYTES ? realloc(self->unsent, end) : NULL;
  if (!grown) {
    fail(self, "the peer asks for answers and reads none");
    return length;
  }
  memcpy(grown + self->unsent_end, engine->output + sent, length - sent);
  self->unsent = grown;
  self->unsent_end = (uint32_t)end;
  return length;
}

// After a call to OpenSSL that did not succeed. An error left in the thread's queue would be blamed on the next caller.
static void note_stop(tls_socket *self, int result) {
  int cause = SSL_get_error(self->ssl, result);
  if (cause == SSL_ERROR_WANT_READ) return;
  // The first of TLS's own errors names the cause. A cipher's come before it, and vaguer ones may follow.
  unsigned long error = ERR_get_error();
  while (ERR_GET_LIB(error) != ERR_LIB_SSL && ERR_peek_error()) error = ERR_get_error();
  const char *reason = ERR_reason_error_string(error);
  fail(self, cause == SSL_ERROR_ZERO_RETURN ? "the peer closed the connection" : reason ? reason : "TLS failed");
  ERR_clear_error();
}

static size_t receive(tls_socket *self, size_t limit) {
  if (limit == 0 || has_failed(self)) return 0;
  ssize_t length = recv(self->fd, self->engine->input, limit, MSG_DONTWAIT);
  if (length > 0) return (size_t)length;
  if (length == 0) fail(self, "the peer closed the connection");
  else if (errno != EAGAIN && errno != EINTR) fail_with_errno(self);
  return 0;
}

// Without read-ahead OpenSSL takes exactly one record at a time. So once the input is used up, it holds nothing more
// unless it asked for more.
static size_t decrypt(tls_socket *self, uint8_t *plain, size_t room) {
  tls_engine *engine = self->engine;
  size_t length = 0;
  while (engine->input_at < engine->input_end && !has_failed(self)) {
    int result = SSL_read(self->ssl, plain + length, (int)(room - length));
    self->has_part_of_record = result <= 0;
    if (result > 0) length += (size_t)result;
    else note_stop(self, result);
  }
  if (self->has_part_of_record) {
    self->has_part_of_record = SSL_has_pending(self->ssl) || strcmp(SSL_rstate_string(self->ssl), "RH") != 0;
  }
  return length;
}

// OpenSSL keeps both key shares until the connection ends, and a post-quantum one takes many kilobytes. Nothing uses them
// again, since we never renegotiate. Giving a key a new type is the documented way to empty it.
static void drop_key_shares(SSL *ssl) {
  EVP_PKEY *shares[2] = {NULL, NULL};
  SSL_get_tmp_key(ssl, &shares[0]);
  SSL_get_peer_tmp_key(ssl, &shares[1]);
  for (int index = 0; index < 2; index++) {
    if (shares[index]) EVP_PKEY_set_type(shares[index], EVP_PKEY_X25519);
    EVP_PKEY_free(shares[index]);
  }
}

// `plain` has room for `limit` bytes and a record more.
size_t read_socket(tls_socket *self, size_t limit, uint8_t *plain) {
  tls_engine *engine = self->engine;
  size_t received = engine->input_end = receive(self, limit);
  engine->input_at = engine->messages = 0;
  if (!self->is_secured && !has_failed(self)) {
    int result = SSL_do_handshake(self->ssl);
    self->is_secured = result == 1;
    if (self->is_secured) drop_key_shares(self->ssl);
    else note_stop(self, result);
  }
  size_t length = self->is_secured ? decrypt(self, plain, limit + MOST_RECORD_BYTES) : 0;
  engine->input_end = engine->input_at = 0;
  self->handshake_bytes = length > 0 || !SSL_in_init(self->ssl) ? 0 : self->handshake_bytes + (uint32_t)received;
  if (self->handshake_bytes > MOST_HANDSHAKE_BYTES) fail(self, "the peer's TLS handshake is too long");
  finish_call(self, received, send_output(self));
  return length;
}

void write_socket(tls_socket *self, const uint8_t *plain, size_t length) {
  size_t record_bytes = length <= SHORT_WRITE_BYTES ? SHORT_RECORD_BYTES : length;
  for (size_t at = 0; at < length && !has_failed(self); at += record_bytes) {
    int result = SSL_write(self->ssl, plain + at, (int)(length - at < record_bytes ? length - at : record_bytes));
    if (result <= 0) {
      note_stop(self, result);
      fail(self, "the peer left a TLS handshake message unfinished");
    }
  }
  finish_call(self, 0, send_output(self));
}

void flush_socket(tls_socket *self) {
  if (self->unsent && !has_failed(self)) {
    self->unsent_at += (uint32_t)send_some(self, self->unsent + self->unsent_at, self->unsent_end - self->unsent_at);
  }
  if (self->unsent_at == self->unsent_end) {
    free(self->unsent);
    self->unsent = NULL;
    self->unsent_at = self->unsent_end = 0;
  }
  finish_call(self, 0, 0);
}

void set_reading(tls_socket *self, bool is_reading) {
  self->is_reading = is_reading;
  finish_call(self, 0, 0);
}

// With a server's name it is the client.
tls_socket *new_socket(tls_engine *engine, uint32_t id, int fd, const char *server_name) {
  tls_socket *self = calloc(1, sizeof *self);
  SSL *ssl = SSL_new(server_name ? engine->client : engine->server);
  BIO *bio = BIO_new(engine->method);
  if (!self || !ssl || !bio || (server_name && !SSL_set_tlsext_host_name(ssl, server_name))) {
    BIO_free(bio);
    SSL_free(ssl);
    free(self);
    return NULL;
  }
  *self = (tls_socket){.ssl = ssl, .engine = engine, .id = id, .fd = fd};
  BIO_set_data(bio, self);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl, bio, bio);
  SSL_set_msg_callback(ssl, see_message);
  SSL_set_msg_callback_arg(ssl, self);
  (server_name ? SSL_set_connect_state : SSL_set_accept_state)(ssl);
  return self;
}

// The file descriptor stays open: it is the caller's.
void free_socket(tls_socket *self) {
  if (self->interest) epoll_ctl(self->engine->epoll, EPOLL_CTL_DEL, self->fd, NULL);
  SSL_free(self->ssl);
  free(self->unsent);
  free(self);
}
#endif
