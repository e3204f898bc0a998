/* The equations of one_run.py, as deSolve calls them. */
#include <math.h>

void slopes(int *count, double *t, double *y, double *change, double *extra, int *sizes) {
    double cases = 1250 * (1 + 0.08 * cos(2 * M_PI * *t)) * y[0] * y[2];
    change[0] = 0.02 - cases - 0.02 * y[0];
    change[1] = cases - (365.0 / 8 + 0.02) * y[1];
    change[2] = 365.0 / 8 * y[1] - 73.02 * y[2];
    change[3] = 73 * y[2] - 0.02 * y[3];
}
