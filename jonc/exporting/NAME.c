/* Written by jonc.export_c. To change it, export it again. $name.h says how to use it. */
#include "$name.h"
$functions

const ${name}_given ${name}_defaults = {
$defaults
};

static const $real held[] = $held;

static int answer(const ${name}_state* state, $real* u) {
  int started = state->stamp == ${stamp}u;
  COPY(u, (started ? state->u : held), ${NAME}_INPUTS);
  return started ? state->status | state->refusal : ${NAME}_NOT_STARTED;
}

int ${name}_start(${name}_state* state, const ${name}_given* given, $real u[${NAME}_INPUTS]) {
  check_start(state, given);
  state->stamp = state->refusal ? 0 : ${stamp}u;
  if (state->refusal) return answer(state, u) | state->refusal;
  begin(state, given);
  replan(state, given);
  act(state, given);
  report(state, given);
  return answer(state, u);
}

int ${name}_advance(${name}_state* state, const ${name}_given* given, $real u[${NAME}_INPUTS]) {
  if (state->stamp != ${stamp}u) return answer(state, u);
  check(state, given);
  if (state->refusal) return answer(state, u);
  update(state, given);
  if ($due) replan(state, given);
  act(state, given);
  report(state, given);
  return answer(state, u);
}
