/* The limit for stability_map on Hastings-Powell: six Newton steps from one start and the largest
   real part of the eigenvalues, by hand for this model alone, in a loop that vectorises. */
#include <math.h>

static inline void linearise(double x, double y, double z, double b1, double d1, double f[3],
                             double j[7]) {
    double u = 1 / (1 + b1 * x), v = 1 / (1 + 2 * y);
    double graze = 5 * x * u, hunt = 0.1 * y * v;
    f[0] = x * (1 - x) - graze * y;
    f[1] = graze * y - hunt * z - d1 * y;
    f[2] = (hunt - 0.01) * z;
    /* The Jacobian is tridiagonal; these are its entries row by row. */
    j[2] = 5 * u * u * y, j[5] = 0.1 * v * v * z;
    j[0] = 1 - 2 * x - j[2], j[1] = -graze;
    j[3] = graze - j[5] - d1, j[4] = -hunt;
    j[6] = hunt - 0.01;
}

void growth_rates(long count, const double *restrict b1, const double *restrict d1,
                  double *restrict growth) {
#pragma omp parallel for
    for (long k = 0; k < count; k++) {
        double x = 0.75, y = 0.125, z = 13.75, f[3], j[7];
#pragma GCC unroll 6
        for (int step = 0; step < 6; step++) {
            linearise(x, y, z, b1[k], d1[k], f, j);
            double lower = j[3] * j[6] - j[4] * j[5], upper = j[0] * j[3] - j[1] * j[2];
            double inverse = 1 / (j[0] * lower - j[1] * j[2] * j[6]);
            x -= inverse * (lower * f[0] - j[1] * (j[6] * f[1] - j[4] * f[2]));
            y -= inverse * (j[0] * (j[6] * f[1] - j[4] * f[2]) - j[2] * j[6] * f[0]);
            z -= inverse * (upper * f[2] - j[5] * (j[0] * f[1] - j[2] * f[0]));
        }
        linearise(x, y, z, b1[k], d1[k], f, j);
        double lower = j[3] * j[6] - j[4] * j[5];
        double a = -(j[0] + j[3] + j[6]), b = j[0] * (j[3] + j[6]) - j[1] * j[2] + lower;
        double c = j[1] * j[2] * j[6] - j[0] * lower;
        /* A real root by Halley's method from beyond it, and then the quadratic that is left. */
        double middle = -a / 3, height = ((middle + a) * middle + b) * middle + c;
        double root = middle - copysign(0.5 + fabs(a), height);
#pragma GCC unroll 10
        for (int step = 0; step < 10; step++) {
            double value = ((root + a) * root + b) * root + c, slope = (3 * root + 2 * a) * root + b;
            root -= value * slope / (slope * slope - value * (3 * root + a));
        }
        double half = -(a + root) / 2, gap = half * half - (root + a) * root - b;
        growth[k] = fmax(root, half + sqrt(fmax(gap, 0)));
    }
}
