// Runs the vector loops on addresses of every alignment. The exit status is 0 if they are right.
#include <numeric>

#include "host/bitonic.h"
#include "host/simd.h"

using namespace gpuci;

int main(int count, char**) {
  for (int size = count; size < 600; ++size) {
    std::vector<u32> buffer;
    u32* keys = bitonic::room_for_keys(buffer, size);
    for (int i = 0; i < size; ++i) keys[i] = (i * 601) % size;
    bitonic::sort(keys, size);
    for (int i = 0; i < size; ++i)
      if (keys[i] != (u32)i) return 1;

    std::vector<Link> from(size + 16), to(size + 16);
    std::iota(from.begin(), from.end(), 0);
    copy_adding(from.data() + size % 8, size, 5, to.data() + size % 7);
    for (int i = 0; i < size; ++i)
      if (to[size % 7 + i] != from[size % 8 + i] + 5) return 2;
  }
}
