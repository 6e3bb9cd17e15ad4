// These kernels compute the diagonal of a symmetry block of a product space (../product.h), convert
// vectors between the block and the whole space, and fill the mirror under spin flip.
#include "../product.h"
#include "warp.cuh"

namespace gpuci {

// A launch covers `count` rows, each in tiles of 32 columns.
struct Tiling {
  i64 count, tiles;
};

// This is the element of C that a thread handles, when each warp takes one tile of one row.
struct Element {
  i64 row, column;

  GPUCI_INLINE explicit Element(Tiling tiling)
      : row(warp_number() / tiling.tiles),
        column(warp_number() % tiling.tiles * warp_size + lane()) {}
};

__global__ void product_diagonal(BlockLayout layout, Tiling tiling, StringEnergies alpha,
                                 StringEnergies beta, const double* coulomb, i64 norb,
                                 double* out) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column >= layout.width(e.row)) return;
  const i64 string = layout.first[e.row] + e.column;
  double energy = alpha.own[e.row] + beta.own[string];
  for (i64 k = 0; k < alpha.electrons; ++k)
    energy +=
        beta.sum_occupied(string, coulomb + norb * alpha.occupied[e.row * alpha.electrons + k], 1);
  out[layout.coordinate(e.row, string)] = energy;
}

template <class T>
__global__ void product_compress(BlockLayout layout, Tiling tiling, const T* whole, T* vector) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column >= layout.width(e.row)) return;
  const i64 string = layout.first[e.row] + e.column;
  vector[layout.coordinate(e.row, string)] = compressed(layout, whole, e.row, string);
}

template <class T>
__global__ void product_expand(BlockLayout layout, Tiling tiling, const T* vector, T* whole) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column >= layout.width(e.row)) return;
  const i64 string = layout.first[e.row] + e.column;
  add_expanded(layout, whole, e.row, string, vector[layout.coordinate(e.row, string)]);
}

template <class T>
__global__ void product_mirror(BlockLayout layout, Tiling tiling, SourceRows<T> c, T* mirror) {
  const Element e(tiling);
  if (e.row >= tiling.count || e.column < c.split[e.row] || e.column >= layout.columns[e.row])
    return;
  mirror[c.mirror_place(e.row, e.column)] =
      unfolded(layout, c.vector, e.row, layout.first[e.row] + e.column);
}

}  // namespace gpuci
