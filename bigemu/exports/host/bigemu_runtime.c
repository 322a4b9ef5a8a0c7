/* This is bigemu.c under a second name, for builds that compile each source on its own. They would
 * otherwise write the objects of both bigemu.c and bigemu.f90 to bigemu.o. Use
 *
 *     gfortran -O3 -march=native -fno-math-errno -c bigemu_runtime.c bigemu.f90
 *
 * The functions are weak here, so a build that takes every .c file in this folder still links.
 */
#include "bigemu.h"

#if defined(__ELF__) || defined(__APPLE__)
#pragma weak bigemu_load
#pragma weak bigemu_load_quietly
#pragma weak bigemu_free
#pragma weak bigemu_predict
#pragma weak bigemu_gradient
#pragma weak bigemu_is_outside
#pragma weak bigemu_n_inputs
#pragma weak bigemu_n_outputs
#pragma weak bigemu_input_name
#pragma weak bigemu_input_units
#pragma weak bigemu_output_name
#pragma weak bigemu_output_units
#pragma weak bigemu_label
#endif

#include "bigemu.c"
