/* T' = (UA (outside - T) + gain * heater) / C, for FMI 2 and 3, as co-simulation and model exchange. */
#include <math.h>
#include <stdlib.h>

enum { T, SLOPE, UA, C, OUTSIDE, HEATER, GAIN, POWER, SHARE, RISE, SUM, COUNT };
static double v[COUNT] = {290, 0, 50, 1e6, 280, 0, 1}; /* static, as in careless FMUs */

static double slope(void) { return (v[UA] * (v[OUTSIDE] - v[T]) + v[GAIN] * v[HEATER]) / v[C]; }
static double ramp; /* of the heater */
static int stepped; /* Once it has, only a step renews the outputs, as the standard allows. */
static int renew(void) { v[POWER] = v[HEATER]; v[SUM] = v[SHARE] + v[RISE]; return 0; }
static int step(double h) {
    double lag = v[C] / v[UA], rising = v[GAIN] * ramp / v[UA];
    if (v[UA] > 1000) abort();
    if (v[UA] == 999) return 2;
    v[T] += (slope() - rising) * lag * (1 - exp(-h / lag)) + rising * h;
    stepped = 1;
    return renew();
}
static int get(const unsigned *at, size_t n, double *to) {
    if (!stepped) renew();
    for (v[SLOPE] = slope(); n--;) to[n] = v[at[n]];
    return 0;
}
#define SET(name, type) int name(void *m, const unsigned *at, size_t n, const type *from) \
    { while (n--) v[at[n]] = from[n]; return 0; }
#define BOTH(name, rest) int fmi2##name rest int fmi3##name rest

void *fmi2Instantiate(void) { return v; }
void *fmi3InstantiateCoSimulation(void) { return v; }
void *fmi3InstantiateModelExchange(void) { return v; }
SET(fmi2SetReal, double) SET(fmi3SetFloat64, double) SET(fmi2SetInteger, int) SET(fmi3SetInt32, int)
int fmi2GetReal(void *m, const unsigned *at, size_t n, double *to) { return get(at, n, to); }
int fmi3GetFloat64(void *m, const unsigned *at, size_t n, double *to) { return get(at, n, to); }
int fmi2SetRealInputDerivatives(void *m, const unsigned *at, size_t n, const int *order, const double *from) {
    if (*at == HEATER) ramp = *from;
    return 0;
}
int fmi2GetDerivatives(void *m, double *x) { *x = slope(); return 0; }
int fmi3GetContinuousStateDerivatives(void *m, double *x) { *x = slope(); return 0; }
BOTH(DoStep, (void *m, double t, double h) { return step(h); })
BOTH(GetContinuousStates, (void *m, double *x) { *x = v[T]; return 0; })
BOTH(SetContinuousStates, (void *m, const double *x) { v[T] = *x; return 0; })
BOTH(GetNominalsOfContinuousStates, (void *m, double *x) { *x = 1; return 0; })
int fmi3GetNumberOfContinuousStates(void *m, size_t *n) { *n = 1; return 0; }
