/* Products of a few vectors with a large matrix. BLAS would first repack the matrix and only then
   multiply; these read it once, in place, and fetch ahead while they multiply. */
#ifndef BRIDGEMODELS_PRODUCTS_H
#define BRIDGEMODELS_PRODUCTS_H

#include <stddef.h>

/* A matrix whose lines (rows or columns) are contiguous and `lead` apart. */
typedef struct { double *data; ptrdiff_t lead; } Lines;

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__)
#define WIDE static __attribute__((unused, target("avx512f,fma")))
#define UNROLLED _Pragma("GCC unroll 8")
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define LINE(matrix, i, count) ((matrix).data + LEAST(i, (count) - 1) * (matrix).lead)
enum { TILE = 4, LANES = 8, DEPTH = 16, PANEL = 512 };

typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* The tiles need 32 registers of 8 lanes. Other processors use BLAS. */
static int has_wide_products(void) { return __builtin_cpu_supports("avx512f"); }

/* sums[a, b] = left[a] @ right[b] for a tile, while fetching two more vectors */
WIDE void dot_tile(ptrdiff_t n, const double **left, const double **right, double *sums,
                   const double *ahead, const double *further) {
    Lanes parts[TILE][TILE] = {0};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        __builtin_prefetch(ahead + i, 0, 2);
        __builtin_prefetch(further + i, 0, 2);
        UNROLLED for (int a = 0; a < TILE; a++)
            UNROLLED for (int b = 0; b < TILE; b++)
                parts[a][b] += *(const Lanes *)(left[a] + i) * *(const Lanes *)(right[b] + i);
    }
    UNROLLED for (int a = 0; a < TILE; a++)
        UNROLLED for (int b = 0; b < TILE; b++) {
            Lanes s = parts[a][b];
            sums[a * TILE + b] = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
        }
    for (; i < n; i++)
        for (int k = 0; k < TILE * TILE; k++) sums[k] += left[k / TILE][i] * right[k % TILE][i];
}

/* out += a @ b.T, for a of m by depth and b of n by depth. An edge tile repeats its last line. */
WIDE void add_dots(ptrdiff_t m, ptrdiff_t n, ptrdiff_t depth, Lines a, Lines b, Lines out) {
    const double *left[TILE], *right[TILE];
    double sums[TILE * TILE];
    for (ptrdiff_t j = 0; j < n; j += TILE)
        for (ptrdiff_t k = 0; k < m; k += TILE) {
            ptrdiff_t next = j + TILE + k / 2 % TILE;
            for (int t = 0; t < TILE; t++) left[t] = LINE(a, k + t, m), right[t] = LINE(b, j + t, n);
            dot_tile(depth, left, right, sums, LINE(b, next, n), LINE(b, next + 1, n));
            for (int s = 0; s < LEAST(TILE, m - k); s++)
                for (int t = 0; t < LEAST(TILE, n - j); t++)
                    out.data[(k + s) * out.lead + j + t] += sums[s * TILE + t];
        }
}

/* out[:rows] += factors @ b, for TILE * LANES columns, while fetching the same part of `ahead` */
WIDE void mix_tile(ptrdiff_t depth, const double **factors, Lines b, Lines out, int rows,
                   const double *ahead) {
    Lanes parts[TILE][TILE] = {0};
    for (ptrdiff_t i = 0; i < depth; i++) {
        __builtin_prefetch(ahead + i * b.lead, 0, 2);
        __builtin_prefetch(ahead + i * b.lead + LANES, 0, 2);
        UNROLLED for (int a = 0; a < TILE; a++)
            UNROLLED for (int t = 0; t < TILE; t++)
                parts[a][t] += factors[a][i] * ((const Lanes *)(b.data + i * b.lead))[t];
    }
    UNROLLED for (int a = 0; a < TILE; a++)
        UNROLLED for (int t = 0; t < TILE; t++)
            if (a < rows) ((Lanes *)(out.data + a * out.lead))[t] += parts[a][t];
}

/* out += a @ b, for at most DEPTH rows of b and the columns from `first` to `end` */
WIDE void mix_panel(ptrdiff_t m, ptrdiff_t first, ptrdiff_t end, ptrdiff_t depth, Lines a, Lines b,
                    Lines out, const double *ahead) {
    const double *factors[TILE];
    ptrdiff_t j = first;
    for (; j + TILE * LANES <= end; j += TILE * LANES)
        for (ptrdiff_t k = 0; k < m; k += TILE) {
            for (int t = 0; t < TILE; t++) factors[t] = LINE(a, k + t, m);
            mix_tile(depth, factors, (Lines){b.data + j, b.lead},
                     (Lines){out.data + k * out.lead + j, out.lead}, LEAST(TILE, m - k),
                     ahead + j + k / 2 % TILE * LANES);
        }
    for (; j + LANES <= end; j += LANES)
        for (ptrdiff_t k = 0; k < m; k++) {
            Lanes sum = {0};
            for (ptrdiff_t i = 0; i < depth; i++)
                sum += a.data[k * a.lead + i] * *(const Lanes *)(b.data + i * b.lead + j);
            *(Lanes *)(out.data + k * out.lead + j) += sum;
        }
    for (; j < end; j++)
        for (ptrdiff_t i = 0; i < depth; i++)
            for (ptrdiff_t k = 0; k < m; k++)
                out.data[k * out.lead + j] += a.data[k * a.lead + i] * b.data[i * b.lead + j];
}

/* out += a @ b, for a of m by depth and b of depth by n */
WIDE void add_mixtures(ptrdiff_t m, ptrdiff_t n, ptrdiff_t depth, Lines a, Lines b, Lines out) {
    for (ptrdiff_t first = 0, end; first < n; first = end) {
        end = n - first < 2 * PANEL ? n : first + PANEL;
        for (ptrdiff_t i = 0; i < depth; i += DEPTH)
            mix_panel(m, first, end, LEAST(DEPTH, depth - i), (Lines){a.data + i, a.lead},
                      (Lines){b.data + i * b.lead, b.lead}, out, LINE(b, i + DEPTH, depth));
    }
}

#else
static int has_wide_products(void) { return 0; }
#define add_dots(m, n, depth, a, b, out) ((void)0)
#define add_mixtures(m, n, depth, a, b, out) ((void)0)
#endif
#endif
