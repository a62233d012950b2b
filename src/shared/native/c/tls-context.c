// OpenSSL's settings for the two ends of a link.
#ifdef __linux__
#include <openssl/core_names.h>
#include <openssl/x509.h>

#include "tls.h"

enum {
  // A link has one small certificate. OpenSSL's own limit would let a peer have it parse hundreds.
  MOST_CERTIFICATE_BYTES = 4096,
  MOST_KEY_BITS = 4096,
  MOST_EXPONENT_BITS = 64,
};

// Who the peer is, is proved inside the connection. All that is checked here is that its key is cheap to verify with.
static int check_peer_key(X509_STORE_CTX *store, void *unused) {
  EVP_PKEY *key = X509_get0_pubkey(X509_STORE_CTX_get0_cert(store));
  BIGNUM *exponent = NULL;
  bool is_cheap = key && EVP_PKEY_get_bits(key) <= MOST_KEY_BITS;
  if (is_cheap && (EVP_PKEY_is_a(key, "RSA") || EVP_PKEY_is_a(key, "RSA-PSS"))) {
    is_cheap = EVP_PKEY_get_bn_param(key, OSSL_PKEY_PARAM_RSA_E, &exponent) && BN_num_bits(exponent) <= MOST_EXPONENT_BITS;
  }
  BN_free(exponent);
  if (!is_cheap) X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
  return is_cheap;
}

static SSL_CTX *new_context(const SSL_METHOD *method, const char *ciphers, const char *suites, const char *groups,
                            size_t record_bytes) {
  SSL_CTX *context = SSL_CTX_new(method);
  if (!context) return NULL;
  // A link is never resumed or renegotiated: its own handshake is bound to this connection's certificate and secrets.
  SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_COMPRESSION |
                                   SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
  // Our certificates, and old relays', are signed by 1024-bit identity keys.
  SSL_CTX_set_security_level(context, 1);
  SSL_CTX_set_max_cert_list(context, MOST_CERTIFICATE_BYTES);
  if (SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) && SSL_CTX_set_num_tickets(context, 0) &&
      SSL_CTX_set_cipher_list(context, ciphers) && SSL_CTX_set_ciphersuites(context, suites) &&
      SSL_CTX_set1_groups_list(context, groups) && SSL_CTX_set_max_send_fragment(context, (long)record_bytes)) {
    return context;
  }
  SSL_CTX_free(context);
  return NULL;
}

SSL_CTX *new_client_context(const char *ciphers, const char *suites, const char *groups, size_t record_bytes) {
  SSL_CTX *context = new_context(TLS_client_method(), ciphers, suites, groups, record_bytes);
  if (!context) return NULL;
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
  SSL_CTX_set_cert_verify_callback(context, check_peer_key, NULL);
  return context;
}

// The key is PKCS#1 in PEM, and the certificate is DER.
SSL_CTX *new_server_context(const char *ciphers, const char *suites, const char *groups, size_t record_bytes, span key,
                            span certificate) {
  SSL_CTX *context = new_context(TLS_server_method(), ciphers, suites, groups, record_bytes);
  BIO *pem = BIO_new_mem_buf(key.bytes, (int)key.length);
  EVP_PKEY *secret = pem ? PEM_read_bio_PrivateKey(pem, NULL, NULL, "") : NULL;
  bool is_made = context && secret &&
                 SSL_CTX_use_certificate_ASN1(context, (int)certificate.length, certificate.bytes) == 1 &&
                 SSL_CTX_use_PrivateKey(context, secret) == 1;
  EVP_PKEY_free(secret);
  BIO_free(pem);
  if (is_made) return context;
  SSL_CTX_free(context);
  return NULL;
}
#endif
