/* One sparse line against dense vectors. A bundle holds several vectors interleaved, so that each
   stored entry touches one line of the cache for all of them. */
#ifndef BRIDGEMODELS_COMPRESSED_H
#define BRIDGEMODELS_COMPRESSED_H

#include "simd.h"

#define BUNDLE 8
#define AHEAD 32
#ifdef __GNUC__
#define PREFETCH(address) __builtin_prefetch(address)
#else
#define PREFETCH(address) ((void)0)
#endif

/* values @ x[places], in four sums that do not wait for each other */
INLINED double sparse_dot(int64_t count, const int32_t *places, const double *values,
                          const double *x) {
    double a = 0, b = 0, c = 0, d = 0;
    int64_t i = 0;
    for (; i + 4 <= count; i += 4) {
        a += values[i] * x[places[i]], b += values[i + 1] * x[places[i + 1]];
        c += values[i + 2] * x[places[i + 2]], d += values[i + 3] * x[places[i + 3]];
    }
    for (; i < count; i++) a += values[i] * x[places[i]];
    return (a + b) + (c + d);
}

/* out = values @ x[places, :]. `left` more places follow, which it may fetch ahead from. */
DISPATCHED void gather_bundle(int64_t count, int64_t left, const int32_t *places,
                              const double *values, const double *x, double *out) {
    double sums[BUNDLE] = {0};
    for (int64_t i = 0; i < count; i++) {
        const double *row = x + (ptrdiff_t)places[i] * BUNDLE;
        if (i + AHEAD < left) PREFETCH(x + (ptrdiff_t)places[i + AHEAD] * BUNDLE);
#pragma omp simd
        for (int k = 0; k < BUNDLE; k++) sums[k] += values[i] * row[k];
    }
    memcpy(out, sums, sizeof sums);
}

/* out[places, :] += outer(values, factors) */
DISPATCHED void scatter_bundle(int64_t count, int64_t left, const int32_t *places,
                               const double *values, const double *factors, ptrdiff_t stride,
                               int size, double *out) {
    double held[BUNDLE];
    for (int k = 0; k < BUNDLE; k++) held[k] = k < size ? factors[k * stride] : 0.0;
    for (int64_t i = 0; i < count; i++) {
        double *row = out + (ptrdiff_t)places[i] * BUNDLE, value = values[i];
        if (i + AHEAD < left) PREFETCH(out + (ptrdiff_t)places[i + AHEAD] * BUNDLE);
#pragma omp simd
        for (int k = 0; k < BUNDLE; k++) row[k] += value * held[k];
    }
}

#endif
