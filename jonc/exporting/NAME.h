/* Written by jonc.export_c. To change it, export it again.
 *
 * $kind, for a plant with $readings readings and $inputs inputs. Build it as C99 or later, without fast-math, and link
 * it with the maths library. It has no heap, no recursion and no writable globals.
 *
 *   static ${name}_state state;
 *   ${name}_given given = ${name}_defaults;
 *   $real u[${NAME}_INPUTS];
 *   read the sensors into given.x;
 *   status = ${name}_start(&state, &given, u);
 *   then at each step: apply u, wait, read the sensors into given.x, and
 *   status = ${name}_advance(&state, &given, u);
 *
 * $lifetime
 */
#ifndef JONC_${name}_H
#define JONC_${name}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_READINGS $readings
#define ${NAME}_INPUTS $inputs

/* A status is 0, or a sum of these. */
enum {
  ${NAME}_DIVERGED = $DIVERGED, /* u is not finite. Do not apply it, and start again. */

  /* These are warnings. The step was taken, and the flag stays while its cause is in the state. */
  ${NAME}_UNCERTIFIED = $UNCERTIFIED, /* The bank of gains is not certified for this plant. */
  ${NAME}_INEXACT = $INEXACT, /* At some step a solver did not reach its tolerance, or a cost's slope was NaN. */
  ${NAME}_UNSAFE = $UNSAFE, /* Safe started outside its set, or met a larger disturbance than it was told of. */
  ${NAME}_FLAT = $FLAT, /* The costs so far give nothing to plan with, as is so before the first. */

  /* These are refusals. No step was taken, and u is the last input, or else the one that was held before the start. */
  ${NAME}_NOT_FINITE = $NOT_FINITE, /* In `given`, `applied` is infinite, or a field with a finite default is not finite. */
  ${NAME}_PAST_HORIZON = $PAST_HORIZON, /* The state has no room for more steps. Start again. */
  ${NAME}_NOT_STARTED = $NOT_STARTED /* No start has succeeded on this state, or another export saved it. */
};

/* What you tell the controller. Any field may change at any step, and a start does not read the cost's. Matrices are
 * stored row by row. In a sum of costs, a field that comes again in a later term ends in _2, _3 and so on. */
typedef struct {
$given
} ${name}_given;

/* The cost and the outlook that were exported, readings of 0, and no word on the applied input. */
extern const ${name}_given ${name}_defaults;

/* All that the controller remembers. It holds no pointer, so copy its bytes to save it, and copy them back to resume. */
typedef struct {
  unsigned int stamp; /* which export started it */
  int status; /* the flags of the last step that was taken */
  int refusal; /* why the last call was refused, or 0 */
$state
} ${name}_state;

/* Begin a run from the readings and the outlook in `given`. It writes the first input to u, and returns the status. */
int ${name}_start(${name}_state* state, const ${name}_given* given, $real u[${NAME}_INPUTS]);

/* Take a step. It writes the next input to u, within the actuators' limits, and returns the status. */
int ${name}_advance(${name}_state* state, const ${name}_given* given, $real u[${NAME}_INPUTS]);

#ifdef __cplusplus
}
#endif
#endif
