// The system calls behind `Sandbox 1`. sandbox.ts says what each function promises.
#pragma once

#include <errno.h>
#include <string.h>

#include "call.h"

#if defined(__linux__) && (defined(__x86_64__) && defined(__LP64__) || defined(__AARCH64EL__))
#define HAS_SANDBOX

// The same on every architecture. Older headers lack it.
enum { IO_URING_SETUP = 425 };

static inline napi_value throw_errno(napi_env env) { return throw_error(env, strerror(errno)); }

// Of this thread, and of the program that it becomes. False, with errno set, if the system refuses.
bool deny_io_uring(void);

napi_value filter_calls(napi_env, napi_callback_info);
napi_value landlock_version(napi_env, napi_callback_info);
napi_value create_ruleset(napi_env, napi_callback_info);
napi_value add_rule(napi_env, napi_callback_info);
napi_value restrict_threads(napi_env, napi_callback_info);
#endif

napi_value sandbox_calls(napi_env, napi_callback_info);
