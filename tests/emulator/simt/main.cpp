// Serves replay.py: reads one launch at a time from stdin, runs it on buffers of their exact
// size, and writes the buffers back. Every number is 64 bits wide.
#include "scheduler.h"

extern "C" void* memalign(size_t alignment, size_t size);
extern "C" int mprotect(void* start, size_t size, int protection) noexcept;

namespace {

size_t number() {
  size_t value;
  if (fread(&value, sizeof value, 1, stdin) != 1) _exit(0);
  return value;
}

dim3 dimensions() { return {unsigned(number()), unsigned(number()), unsigned(number())}; }

char* read_blob(size_t size, size_t alignment) {
  char* data = (char*)memalign(alignment, size);
  if (fread(data, 1, size, stdin) != size) _exit(2);
  return data;
}

// Large inputs are sent once, under a number, and never come back. Writing to one is a fault.
char* constant(size_t id, size_t size) {
  static char* kept[256];
  if (!kept[id]) {
    const size_t page = getpagesize();
    kept[id] = read_blob(size, page);
    mprotect(kept[id], size / page * page, 1);
  }
  return kept[id];
}

struct Blobs {
  size_t count = number();
  char** data = new char*[count];
  size_t* sizes = new size_t[count];  // 0 for a constant.

  Blobs() {
    for (size_t k = 0; k < count; ++k) {
      const size_t id = number(), size = number();
      sizes[k] = id ? 0 : size;
      data[k] = id ? constant(id, size) : read_blob(size, 256);
    }
  }
  ~Blobs() {
    for (size_t k = 0; k < count; ++k)
      if (sizes[k]) __builtin_free(data[k]);
    delete[] data;
    delete[] sizes;
  }
};

void serve() {
  const long order = number();
  const simt::Kernel& kernel = simt::kernels[number()];
  gridDim = dimensions();
  blockDim = dimensions();
  const size_t dynamic_bytes = number();
  Blobs buffers, arguments;
  for (size_t k = 0; k < arguments.count; ++k)
    if (arguments.sizes[k] != kernel.sizes[k])
      simt::fail("parameter %zu has another size on the host than in PTX", k);
  for (size_t pointers = number(); pointers--;) {
    const size_t argument = number(), position = number(), buffer = number(), offset = number();
    const char* address = buffers.data[buffer] + offset;
    memcpy(arguments.data[argument] + position, &address, sizeof address);
  }
  alarm(300);
  simt::launch(kernel, arguments.data, dynamic_bytes, order);
  alarm(0);
  for (size_t k = 0; k < buffers.count; ++k) fwrite(buffers.data[k], 1, buffers.sizes[k], stdout);
  fputc('.', stdout);
  fflush(stdout);
}

}  // namespace

int main() {
  for (;;) serve();
}
