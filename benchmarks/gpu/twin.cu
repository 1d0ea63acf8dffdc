/* BatchFTPL on the paper's scenario, written by hand for this one problem, on data that was drawn beforehand.
   A yardstick for speed. Gain k with the offset v holds the state E C[k] v. Trial i reads column i % DRAWN. */
#define MATH(name) name
#ifdef __CUDA_ARCH__
#define QUOTIENT __fdividef
#else
#define QUOTIENT(a, b) ((a) / (b))
#endif
#define EACH(i, n) _Pragma("unroll") for (int i = 0; i < n; i++)
#define ARGUMENTS                                                                                              \
  const Plant* __restrict__ plant, const float* __restrict__ steps, const float* __restrict__ draws,           \
      float* __restrict__ totals, char* shared, char* scratch, int trials

struct Gain { float K[2][3], C[2][2]; };
struct Plant { float A[3][3], B[3][2], E[3][2], loop[3][3]; Gain bank[GAINS]; };
struct Choice { float value, v[2]; };

static inline float clipped(float x) { return x < -1 ? -1 : x > 1 ? 1 : x; }

/* The least of y'Sy + b'y over y = Cv, with v in the box. In two variables, three clips find it. */
static inline Choice solved(const float (&C)[2][2], const float (&S)[2][2], const float (&b)[2]) {
  float SC[2][2], H[2][2], g[2];
  EACH(i, 2) EACH(j, 2) SC[i][j] = S[i][0] * C[0][j] + S[i][1] * C[1][j];
  EACH(i, 2) EACH(j, 2) H[i][j] = C[0][i] * SC[0][j] + C[1][i] * SC[1][j];
  EACH(i, 2) g[i] = (C[0][i] * b[0] + C[1][i] * b[1]) / 2;
  float first = clipped(QUOTIENT(H[0][1] * g[1] - H[1][1] * g[0], H[0][0] * H[1][1] - H[0][1] * H[0][1]));
  float second = clipped(QUOTIENT(-g[1] - H[0][1] * first, H[1][1]));
  first = clipped(QUOTIENT(-g[0] - H[0][1] * second, H[0][0]));
  float value = first * (H[0][0] * first + 2 * (H[0][1] * second + g[0])) + second * (H[1][1] * second + 2 * g[1]);
  return {value, {first, second}};
}

extern "C" __global__ void prepare(ARGUMENTS) {}

extern "C" __global__ void __launch_bounds__(THREADS) run(ARGUMENTS) {
  int trial = blockIdx.x * THREADS + threadIdx.x, held = 0;
  if (trial >= trials) return;
  const Plant& p = *plant;
  float S[3][3] = {}, b[3] = {}, gradient[3] = {}, nominal[3] = {}, disturbed[3] = {}, aim[3] = {}, v[2] = {};
  float K[2][3], squares = 0, total = 0;
  EACH(m, 2) EACH(i, 3) K[m][i] = p.bank[0].K[m][i];
  for (int t = 0; t < HORIZON; t++) {
    if (t && t % BATCH == 0) {
      float small[2][2] = {}, slope[2] = {};
      EACH(i, 3) squares += gradient[i] * gradient[i], gradient[i] = 0;
      float size = SCALE * MATH(sqrtf)(squares / 3);
      EACH(m, 2) EACH(i, 3) {
        slope[m] += p.E[i][m] * (b[i] + size * draws[i * DRAWN + trial % DRAWN]);
        EACH(n, 2) EACH(j, 3) small[m][n] += p.E[i][m] * S[i][j] * p.E[j][n];
      }
      Choice best = solved(p.bank[held].C, small, slope);
      for (int k = 0; k < GAINS; k++) {
        Choice own = solved(p.bank[k].C, small, slope);
        if (own.value < best.value - 2e-6f * MATH(fabsf)(best.value)) best = own, held = k;
      }
      const Gain& gain = p.bank[held];
      EACH(m, 2) v[m] = best.v[m];
      EACH(m, 2) EACH(i, 3) K[m][i] = gain.K[m][i];
      EACH(i, 3) aim[i] = 0;
      EACH(i, 3) EACH(m, 2) aim[i] += p.E[i][m] * (gain.C[m][0] * v[0] + gain.C[m][1] * v[1]);
    }
    const float* now = steps + (long long)t * 15 * DRAWN + trial % DRAWN; /* Q, then the target, then w */
    float miss[3], u[2] = {v[0], v[1]}, next[3], pushed[3];
    EACH(i, 3) miss[i] = disturbed[i] - now[(9 + i) * DRAWN];
    EACH(i, 3) EACH(j, 3) {
      float Q = now[(3 * i + j) * DRAWN];
      total += (nominal[i] + miss[i]) * Q * (nominal[j] + miss[j]);
      S[i][j] += Q, b[i] += 2 * Q * miss[j], gradient[i] += 2 * Q * (aim[j] + miss[j]);
    }
    EACH(m, 2) EACH(i, 3) u[m] -= K[m][i] * nominal[i];
    EACH(i, 3) {
      next[i] = p.B[i][0] * u[0] + p.B[i][1] * u[1], pushed[i] = now[(12 + i) * DRAWN];
      EACH(j, 3) next[i] += p.A[i][j] * nominal[j], pushed[i] += p.loop[i][j] * disturbed[j];
    }
    EACH(i, 3) nominal[i] = next[i], disturbed[i] = pushed[i];
  }
  totals[trial] = total;
}
