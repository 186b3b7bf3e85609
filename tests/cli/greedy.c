/* greedy PROBLEM.json PLAN.csv: fills the cheapest pairs first, which is not optimal for MOPT. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static char text[1 << 20];

/* The `count` numbers that follow a key, however they are nested. strtod reads "inf" too. */
static double *numbers(const char *key, int count) {
    double *values = malloc(count * sizeof *values);
    char *at = strstr(text, key);
    if (!at) exit(1);
    at += strlen(key);
    for (int k = 0; k < count; k++) values[k] = strtod(at + strspn(at, " [],\"\n"), &at);
    return values;
}

int main(int argc, char **argv) {
    FILE *in = argc == 3 ? fopen(argv[1], "r") : NULL;
    if (!in || !fread(text, 1, sizeof text - 1, in)) return 1;
    double *shape = numbers("\"shape\":", 2), left = *numbers("\"mass\":", 1);
    int n = shape[0], m = shape[1];
    double *p = numbers("\"p\":", n), *q = numbers("\"q\":", m);
    double *cost = numbers("\"cost\":", n * m), *plan = calloc(n * m, sizeof *plan);
    while (left > 0) {
        int best = -1;
        for (int k = 0; k < n * m; k++)
            if (p[k / m] > 0 && q[k % m] > 0 && (best < 0 || cost[k] < cost[best])) best = k;
        if (best < 0) break;
        plan[best] = fmin(left, fmin(p[best / m], q[best % m]));
        left -= plan[best], p[best / m] -= plan[best], q[best % m] -= plan[best];
    }
    FILE *out = fopen(argv[2], "w");
    for (int k = 0; k < n * m; k++) fprintf(out, "%.17g%c", plan[k], (k + 1) % m ? ',' : '\n');
    return fclose(out);
}
