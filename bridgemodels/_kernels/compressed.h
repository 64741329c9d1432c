/* One sparse line against dense vectors. A bundle holds several vectors interleaved, so that each
   stored entry touches one line of the cache for all of them. */
#ifndef BRIDGEMODELS_COMPRESSED_H
#define BRIDGEMODELS_COMPRESSED_H

#include "simd.h"

#define BUNDLE 8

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

/* out = values @ x[places, :] */
INLINED void gather_bundle(int64_t count, const int32_t *places, const double *values,
                           const double *x, double *out) {
    double sums[BUNDLE] = {0};
    for (int64_t i = 0; i < count; i++) {
        const double *row = x + (ptrdiff_t)places[i] * BUNDLE;
#pragma omp simd
        for (int k = 0; k < BUNDLE; k++) sums[k] += values[i] * row[k];
    }
    memcpy(out, sums, sizeof sums);
}

/* out[places, :] += outer(values, factors) */
INLINED void scatter_bundle(int64_t count, const int32_t *places, const double *values,
                            const double *factors, double *out) {
    for (int64_t i = 0; i < count; i++) {
        double *row = out + (ptrdiff_t)places[i] * BUNDLE, value = values[i];
#pragma omp simd
        for (int k = 0; k < BUNDLE; k++) row[k] += value * factors[k];
    }
}

#endif
