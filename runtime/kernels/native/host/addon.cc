// The only file that connects kernels to Node-API.
#include <node_api.h>

#include <cstdio>

#ifdef _WIN32
#include <windows.h>
#else
#include <dlfcn.h>
#endif

#include "../kernel.h"
#include "failure.h"

namespace sparsec {

void fail(const char* message) { throw Failure{message}; }

namespace {

using binding::Registration;

Argument readArgument(napi_env env, napi_value value) {
  Argument argument{Kind::other, nullptr, 0, 0};
  napi_typedarray_type elements;
  napi_valuetype type;
  bool flag;
  if (napi_get_value_double(env, value, &argument.number) == napi_ok) {
    argument.kind = Kind::number;
  } else if (napi_get_typedarray_info(env, value, &elements, &argument.length, &argument.data, nullptr, nullptr) == napi_ok) {
    if (elements <= napi_biguint64_array) argument.kind = elements == napi_uint8_clamped_array ? Kind::uint8 : Kind(elements);
  } else if (napi_get_value_bool(env, value, &flag) == napi_ok) {
    argument.kind = Kind::boolean;
    argument.number = flag;
  } else if (napi_typeof(env, value, &type) == napi_ok && type == napi_undefined) {
    argument.kind = Kind::absent;
  }
  return argument;
}

napi_value callKernel(napi_env env, napi_callback_info info) {
  napi_value values[binding::maxArguments];
  Argument arguments[binding::maxArguments];
  size_t count = binding::maxArguments;
  void* data;
  if (napi_get_cb_info(env, info, &count, values, nullptr, &data) != napi_ok) return nullptr;
  const Registration& kernel = *static_cast<const Registration*>(data);
  napi_value returned = nullptr;
  try {
    require(count <= kernel.arity, "too many arguments");
    for (size_t index = 0; index < kernel.arity; index++) arguments[index] = readArgument(env, values[index]);
    const Argument result = kernel.call(arguments);
    if (result.kind == Kind::number) napi_create_double(env, result.number, &returned);
    if (result.kind == Kind::boolean) napi_get_boolean(env, result.number != 0, &returned);
  } catch (const Failure& failure) {
    char text[256];
    std::snprintf(text, sizeof text, "%s: %s", kernel.name, failure.message);
    napi_throw_range_error(env, nullptr, text);
  }
  return returned;
}

// Node unloads an addon when the worker thread that loaded it ends, but the pool's threads still run its code.
void pinLibrary() {
#ifdef _WIN32
  HMODULE module;
  GetModuleHandleExA(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN, reinterpret_cast<LPCSTR>(&pinLibrary), &module);
#else
  Dl_info library;
  if (dladdr(reinterpret_cast<void*>(&pinLibrary), &library)) dlopen(library.dli_fname, RTLD_LAZY | RTLD_NODELETE);
#endif
}

SPARSEC_KERNEL(threadCount);
SPARSEC_KERNEL(setThreadCount);

}  // namespace
}  // namespace sparsec

NAPI_MODULE_INIT() {
  using namespace sparsec;
  pinLibrary();
  for (const Registration* kernel = Registration::last; kernel; kernel = kernel->next) {
    bool taken = false;
    napi_value name, function;
    napi_create_string_utf8(env, kernel->name, NAPI_AUTO_LENGTH, &name);
    napi_has_own_property(env, exports, name, &taken);
    if (taken) {
      char text[256];
      std::snprintf(text, sizeof text, "two kernels are named %s", kernel->name);
      napi_throw_error(env, nullptr, text);
      return nullptr;
    }
    napi_create_function(env, kernel->name, NAPI_AUTO_LENGTH, callKernel, const_cast<Registration*>(kernel), &function);
    napi_set_property(env, exports, name, function);
  }
  return exports;
}
