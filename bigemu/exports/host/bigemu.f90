! Predictions from an emulator that `bigemu export` wrote, by way of bigemu.c. Build with
!
!     gfortran -O3 -march=native -fno-math-errno bigemu.c bigemu.f90 your_program.f90
!
! If you compile the sources one by one, take bigemu_runtime.c in place of bigemu.c. It is the same
! code, but its object file is not also called bigemu.o.
!
! A model has p inputs and k outputs, and indices count from 1. For n points, x is (p, n), mean and
! std are (k, n), and the gradient is (p, k, n). For one point, leave out the last dimension.
! Without `status`, any error stops the program with a message. Threads may share a model.
module bigemu
  use, intrinsic :: iso_c_binding
  use, intrinsic :: iso_fortran_env, only: error_unit
  implicit none
  private

  public :: bigemu_model, bigemu_load, bigemu_free, bigemu_predict, bigemu_gradient
  public :: bigemu_n_inputs, bigemu_n_outputs, bigemu_input_name, bigemu_output_name
  public :: bigemu_input_units, bigemu_output_units, bigemu_label, bigemu_is_outside

  ! The values of `status`. All but 4 are as in bigemu.h.
  integer, parameter, public :: BIGEMU_OK = 0, BIGEMU_NOT_LOADED = 1, BIGEMU_NO_STD = 2
  integer, parameter, public :: BIGEMU_UNKNOWN_LABEL = 3, BIGEMU_WRONG_SHAPE = 4
  integer, parameter, public :: BIGEMU_NAN_ROWS = 5, BIGEMU_NO_REGION = 6

  type :: bigemu_model
    type(c_ptr) :: handle = c_null_ptr
  end type

  interface bigemu_predict
    module procedure predict_one, predict_many
  end interface

  interface bigemu_gradient
    module procedure gradient_one, gradient_many
  end interface

  interface bigemu_is_outside
    module procedure outside_one, outside_many
  end interface

  abstract interface
    pure function counting(model) bind(c)
      import
      type(c_ptr), value :: model
      integer(c_size_t) :: counting
    end function

    function naming(model, index) bind(c)
      import
      type(c_ptr), value :: model
      integer(c_size_t), value :: index
      type(c_ptr) :: naming
    end function
  end interface

  procedure(counting), bind(c, name="bigemu_n_inputs") :: c_n_inputs
  procedure(counting), bind(c, name="bigemu_n_outputs") :: c_n_outputs
  procedure(naming), bind(c, name="bigemu_input_name") :: c_input_name
  procedure(naming), bind(c, name="bigemu_input_units") :: c_input_units
  procedure(naming), bind(c, name="bigemu_output_name") :: c_output_name
  procedure(naming), bind(c, name="bigemu_output_units") :: c_output_units

  interface
    type(c_ptr) function c_load(path) bind(c, name="bigemu_load")
      import
      character(kind=c_char), intent(in) :: path(*)
    end function

    subroutine c_free(model) bind(c, name="bigemu_free")
      import
      type(c_ptr), value :: model
    end subroutine

    integer(c_int) function c_predict(model, n, x, mean, std) bind(c, name="bigemu_predict")
      import
      type(c_ptr), value :: model
      integer(c_size_t), value :: n
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(out) :: mean(*)
      real(c_double), intent(out), optional :: std(*)
    end function

    integer(c_int) function c_gradient(model, n, x, gradient) bind(c, name="bigemu_gradient")
      import
      type(c_ptr), value :: model
      integer(c_size_t), value :: n
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(out) :: gradient(*)
    end function

    integer(c_int) function c_is_outside(model, n, x, outside) bind(c, name="bigemu_is_outside")
      import
      type(c_ptr), value :: model
      integer(c_size_t), value :: n
      real(c_double), intent(in) :: x(*)
      integer(c_int), intent(out) :: outside(*)
    end function

    real(c_double) function c_label(model, input, label) bind(c, name="bigemu_label")
      import
      type(c_ptr), value :: model
      integer(c_size_t), value :: input
      character(kind=c_char), intent(in) :: label(*)
    end function

    integer(c_size_t) function c_strlen(text) bind(c, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  subroutine bigemu_load(model, path, status)
    type(bigemu_model), intent(out) :: model
    character(*), intent(in) :: path
    integer, intent(out), optional :: status
    model%handle = c_load(trim(path) // c_null_char)
    call report(merge(BIGEMU_OK, BIGEMU_NOT_LOADED, c_associated(model%handle)), status)
  end subroutine

  subroutine bigemu_free(model)
    type(bigemu_model), intent(inout) :: model
    call c_free(model%handle)
    model%handle = c_null_ptr
  end subroutine

  ! Here and in predict_many, `std` is not declared contiguous. With that attribute gfortran copies
  ! it even when it is absent, and crashes in a caller that passes on an optional `std` of its own.
  subroutine predict_one(model, x, mean, std, status)
    type(bigemu_model), intent(in) :: model
    real(c_double), intent(in), contiguous :: x(:)
    real(c_double), intent(out), contiguous :: mean(:)
    real(c_double), intent(out), optional :: std(:)
    integer, intent(out), optional :: status
    integer :: found
    found = checked(model, size(x), size(mean), .true.)
    if (present(std)) found = checked(model, size(x), size(mean), size(std) == size(mean))
    if (found == BIGEMU_OK) found = c_predict(model%handle, 1_c_size_t, x, mean, std)
    call report(found, status)
  end subroutine

  subroutine predict_many(model, x, mean, std, status)
    type(bigemu_model), intent(in) :: model
    real(c_double), intent(in), contiguous :: x(:, :)
    real(c_double), intent(out), contiguous :: mean(:, :)
    real(c_double), intent(out), optional :: std(:, :)
    integer, intent(out), optional :: status
    integer :: found
    logical :: agree
    agree = size(mean, 2) == size(x, 2)
    if (present(std)) agree = agree .and. all(shape(std) == shape(mean))
    found = checked(model, size(x, 1), size(mean, 1), agree)
    if (found == BIGEMU_OK) found = c_predict(model%handle, size(x, 2, c_size_t), x, mean, std)
    call report(found, status)
  end subroutine

  subroutine gradient_one(model, x, gradient, status)
    type(bigemu_model), intent(in) :: model
    real(c_double), intent(in), contiguous :: x(:)
    real(c_double), intent(out), contiguous :: gradient(:, :)
    integer, intent(out), optional :: status
    integer :: found
    found = checked(model, size(x), size(gradient, 2), size(gradient, 1) == size(x))
    if (found == BIGEMU_OK) found = c_gradient(model%handle, 1_c_size_t, x, gradient)
    call report(found, status)
  end subroutine

  subroutine gradient_many(model, x, gradient, status)
    type(bigemu_model), intent(in) :: model
    real(c_double), intent(in), contiguous :: x(:, :)
    real(c_double), intent(out), contiguous :: gradient(:, :, :)
    integer, intent(out), optional :: status
    integer :: found
    logical :: agree
    agree = size(gradient, 1) == size(x, 1) .and. size(gradient, 3) == size(x, 2)
    found = checked(model, size(x, 1), size(gradient, 2), agree)
    if (found == BIGEMU_OK) found = c_gradient(model%handle, size(x, 2, c_size_t), x, gradient)
    call report(found, status)
  end subroutine

  subroutine outside_one(model, x, outside, status)
    type(bigemu_model), intent(in) :: model
    real(c_double), intent(in), contiguous :: x(:)
    logical, intent(out) :: outside
    integer, intent(out), optional :: status
    logical :: found(1)
    call outside_many(model, reshape(x, [size(x), 1]), found, status)
    outside = found(1)
  end subroutine

  ! Sets `outside` for each point that lies outside the training region, or is not usable.
  subroutine outside_many(model, x, outside, status)
    type(bigemu_model), intent(in) :: model
    real(c_double), intent(in), contiguous :: x(:, :)
    logical, intent(out) :: outside(:)
    integer, intent(out), optional :: status
    integer(c_int), allocatable :: flags(:)
    integer :: found
    allocate (flags(size(outside)), source=1_c_int)
    found = checked(model, size(x, 1), bigemu_n_outputs(model), size(outside) == size(x, 2))
    if (found == BIGEMU_OK) found = c_is_outside(model%handle, size(x, 2, c_size_t), x, flags)
    outside = flags /= 0
    call report(found, status)
  end subroutine

  pure integer function bigemu_n_inputs(model)
    type(bigemu_model), intent(in) :: model
    bigemu_n_inputs = int(c_n_inputs(model%handle))
  end function

  pure integer function bigemu_n_outputs(model)
    type(bigemu_model), intent(in) :: model
    bigemu_n_outputs = int(c_n_outputs(model%handle))
  end function

  function bigemu_input_name(model, input) result(text)
    type(bigemu_model), intent(in) :: model
    integer, intent(in) :: input
    character(:), allocatable :: text
    call copy_text(c_input_name(model%handle, int(input - 1, c_size_t)), text)
  end function

  function bigemu_input_units(model, input) result(text)
    type(bigemu_model), intent(in) :: model
    integer, intent(in) :: input
    character(:), allocatable :: text
    call copy_text(c_input_units(model%handle, int(input - 1, c_size_t)), text)
  end function

  function bigemu_output_name(model, output) result(text)
    type(bigemu_model), intent(in) :: model
    integer, intent(in) :: output
    character(:), allocatable :: text
    call copy_text(c_output_name(model%handle, int(output - 1, c_size_t)), text)
  end function

  function bigemu_output_units(model, output) result(text)
    type(bigemu_model), intent(in) :: model
    integer, intent(in) :: output
    character(:), allocatable :: text
    call copy_text(c_output_units(model%handle, int(output - 1, c_size_t)), text)
  end function

  ! Returns the number to put in x for a label of a categorical input, or NaN for an unknown label.
  real(c_double) function bigemu_label(model, input, label)
    type(bigemu_model), intent(in) :: model
    integer, intent(in) :: input
    character(*), intent(in) :: label
    bigemu_label = c_label(model%handle, int(input - 1, c_size_t), trim(label) // c_null_char)
  end function

  integer function checked(model, p, k, others_agree)
    type(bigemu_model), intent(in) :: model
    integer, intent(in) :: p, k
    logical, intent(in) :: others_agree
    checked = BIGEMU_WRONG_SHAPE
    if (others_agree .and. p == bigemu_n_inputs(model) .and. k == bigemu_n_outputs(model)) then
      checked = BIGEMU_OK
    end if
    if (.not. c_associated(model%handle)) checked = BIGEMU_NOT_LOADED
  end function

  subroutine report(found, status)
    integer, intent(in) :: found
    integer, intent(out), optional :: status
    character(*), parameter :: faults(6) = [character(60) :: &
      "the model is not loaded", &
      "std was asked of a model that was exported with --no-std", &
      "an input has a label that the model does not know", &
      "x must be (p, n), mean and std (k, n), a gradient (p, k, n)", &
      "some points gave NaN", &
      "this file has no training region: export the model again"]
    if (present(status)) then
      status = found
    else if (found /= BIGEMU_OK) then
      write (error_unit, "(2a)") "bigemu: ", trim(faults(found))
      error stop 1
    end if
  end subroutine

  ! Copies a C string. A null pointer gives an empty text.
  subroutine copy_text(pointer, text)
    type(c_ptr), intent(in) :: pointer
    character(:), allocatable, intent(out) :: text
    character(kind=c_char), pointer :: letters(:)
    text = ""
    if (.not. c_associated(pointer)) return
    call c_f_pointer(pointer, letters, [c_strlen(pointer)])
    text = transfer(letters, repeat(" ", size(letters)))
  end subroutine

end module
