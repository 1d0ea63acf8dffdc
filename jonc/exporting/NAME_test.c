/* Written by jonc.export_c. To change it, export it again.
 *
 * It replays a run that jonc.Driver made, to check a build on its target. `main` returns 0 if they agree.
 *
 *   cc -std=c99 -O2 $name.c ${name}_test.c -lm && ./a.out
 */
#include <math.h>
#include <stdio.h>

#include "$name.h"

#define STEPS $steps

/* A NaN is a lost reading. */
static const $real readings[STEPS][${NAME}_READINGS] = $recorded_readings;

static const $real inputs[STEPS][${NAME}_INPUTS] = $recorded_inputs;

static const int statuses[STEPS] = $statuses;

static const $real tolerance[${NAME}_INPUTS] = $tolerance;

int main(void) {
  static ${name}_state state;
  static ${name}_given given;
  $real u[${NAME}_INPUTS];

  given = ${name}_defaults;
  for (int t = 0; t < STEPS; t++) {
    for (int i = 0; i < ${NAME}_READINGS; i++) given.x[i] = readings[t][i];
    int status = t ? ${name}_advance(&state, &given, u) : ${name}_start(&state, &given, u);
    if ((status ^ statuses[t]) & ~${NAME}_INEXACT) { /* which rounding can decide */
      printf("$name FAILED at step %d: the status is %d, and was %d.\n", t, status, statuses[t]);
      return 1;
    }
    for (int i = 0; i < ${NAME}_INPUTS; i++) {
      if (!(u[i] - inputs[t][i] <= tolerance[i] && inputs[t][i] - u[i] <= tolerance[i])) {
        printf("$name FAILED at step %d: input %d is %.9g, and was %.9g.\n", t, i, (double)u[i], (double)inputs[t][i]);
        return 1;
      }
      given.applied[i] = inputs[t][i]; /* the input that led to the next readings */
    }
  }
  printf("$name agrees with the record in all %d steps.\n", STEPS);
  return 0;
}
