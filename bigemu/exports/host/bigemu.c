/* The runtime of an exported bigemu emulator: C99, with nothing but libm. See bigemu.h.
 *
 * A row of p inputs, x, is mapped to w coordinates, z. A model has one or more members: separate
 * fits, each of which predicts its own set of the outputs. A member predicts c standardised outputs
 * or principal components, and then decodes them to the user's units.
 *
 * That prediction is a sum of RBF networks: global ones, and local ones called patches. A global
 * network may have a learned trend. Its functions are either the last hidden layer of a dense
 * neural network, which may have a copy for each of several zones of the inputs, or the outputs of
 * a column network, whose weights are shared along the levels of a dimension.
 *
 * A member may have a cheaper one beneath it, whose mapped outputs are the baseline of its own. An
 * array over the standardised outputs then holds the member's own, and after them the cheaper one's.
 *
 * A name such as by_z is a gradient with respect to z. by_weight is the gradient of a weight.
 *
 * Working arrays are on the stack. Any that might be empty is one longer than needed, since C
 * forbids empty ones. bigemu keeps each part of this file on its own, and an export joins them.
 */
#include "bigemu.h"

#include <errno.h>
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define FORMAT_VERSION 4
#define MOST_STACK (4 << 20) /* bytes that a call may need */
#define MOST_INTERPOLATED 16 /* inputs: each multiplies the work */
#define TILE 24              /* rows that go through a learned trend together */
#define BATCH_OUTPUTS 512    /* the most modelled outputs that a tile's rows get in one product */
#define PIECE 1024           /* outputs that are decoded together; a state or laws need them all */
#define MOST_HALVINGS 5
#define MOST_LAWS 64
#define MOST_FIDELITIES 4
#define LARGEST_EXPONENT 300.0
#define LARGEST_ANGLE 200.0
#define INFINITE_BITS UINT64_C(0x7FF0000000000000)
#define QUIET_NAN_BITS UINT64_C(0x7FF8000000000000)
#define NO_BOUND 1e300 /* stands for an infinite bound, which -ffast-math would not honour */
#define PI 3.14159265358979323846

#ifdef BIGEMU_SINGLE /* the precision in which neural networks are evaluated */
typedef float Real;
#define real_sqrt sqrtf
#else
typedef double Real;
#define real_sqrt sqrt
#endif

/* A Vector is explicit because gcc's own vectorisation makes the matrix products ten times slower.
 * With another compiler it is one number. */
#ifdef __GNUC__
#ifdef __AVX512F__
#define VECTOR_BYTES 64
#else
#define VECTOR_BYTES 32
#endif
typedef Real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real)), may_alias));
#else
typedef Real Vector;
#endif
#define LANES (sizeof(Vector) / sizeof(Real))
#define CACHE_LINE 64 /* bytes */

#include "parts/model.c"
#include "parts/arithmetic.c"
#include "parts/reading.c"
#include "parts/reading_parts.c"
#include "parts/loading.c"
#include "parts/soft_powers.c"
#include "parts/bases.c"
#include "parts/dense_networks.c"
#include "parts/column_networks.c"
#include "parts/routing.c"
#include "parts/rbf_networks.c"
#include "parts/sweeps.c"
#include "parts/variance.c"
#include "parts/laws.c"
#include "parts/outputs.c"
#include "parts/prediction.c"
#include "parts/gradient.c"
#include "parts/interface.c"
