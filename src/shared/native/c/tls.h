// TLS on many sockets of one thread. OpenSSL does all of TLS; this code moves bytes between it and the sockets.
// tls-calls.ts says what each function promises. It needs epoll, so other systems use Node's tls.
#pragma once

#include <openssl/ssl.h>

#include "call.h"

enum {
  MOST_READ_BYTES = 64 * 1024,
  MOST_WRITE_BYTES = 64 * 1024,
  // What OpenSSL may add to a read from a record that began in an earlier one.
  MOST_RECORD_BYTES = SSL3_RT_MAX_PLAIN_LENGTH,
  // A whole write with its records' headers and tags, at the smallest record size and with the longest padding.
  OUTPUT_BYTES = MOST_WRITE_BYTES + 16 * 1024,
  MOST_READY = 256,
};

// The words of `report`, and the bits of its first. As in tls-calls.ts.
enum { REPORT_STATE, REPORT_READ, REPORT_WRITTEN, REPORT_HELD, REPORT_WORDS };
enum { IS_SECURED = 1, IS_FULL = 2, HAS_FAILED = 4 };

typedef struct tls_engine tls_engine;

typedef struct {
  SSL *ssl;
  tls_engine *engine;
  // Records that the socket has not yet taken. NULL unless it is full.
  uint8_t *unsent;
  uint32_t unsent_at, unsent_end;
  uint32_t id;
  int fd;
  // What epoll watches it for. Zero if it is not in the set.
  uint32_t interest;
  // Since OpenSSL was last outside a handshake.
  uint32_t handshake_bytes;
  // The cause of its failure is one of these two: an errno, or a string that is never freed.
  int error;
  const char *fault;
  bool is_reading, is_secured, has_part_of_record;
} tls_socket;

struct tls_engine {
  // Each of its JavaScript functions and buffers is a user until it is collected. So is the thread, until `close`.
  size_t users;
  napi_env env;
  int epoll;
  BIO_METHOD *method;
  SSL_CTX *client, *server;
  size_t record_bytes;
  tls_socket **sockets;
  size_t capacity;
  // Of the call that is running: the rest of what was received, what is to be sent, and handshake messages read.
  size_t input_at, input_end, output_end, messages;
  int32_t report[REPORT_WORDS];
  int32_t ready[MOST_READY];
  uint8_t input[MOST_READ_BYTES];
  uint8_t output[OUTPUT_BYTES];
};

// tls-context.c. Each returns NULL on failure.
SSL_CTX *new_client_context(const char *ciphers, const char *suites, const char *groups, size_t record_bytes);
SSL_CTX *new_server_context(const char *ciphers, const char *suites, const char *groups, size_t record_bytes, span key,
                            span certificate);

// tls-socket.c. All but the first two leave their outcome in the engine's report.
BIO_METHOD *new_bio_method(void);
tls_socket *new_socket(tls_engine *, uint32_t id, int fd, const char *server_name);
void free_socket(tls_socket *);
size_t read_socket(tls_socket *, size_t limit, uint8_t *plain);
void write_socket(tls_socket *, const uint8_t *plain, size_t length);
void flush_socket(tls_socket *);
void set_reading(tls_socket *, bool is_reading);
