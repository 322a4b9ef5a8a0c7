! A steel ball falls through air. Each step asks the emulator for its drag coefficient.
! falling_sphere.py exports that emulator, and says how to build this.
program falling_sphere
  use, intrinsic :: iso_fortran_env, only: real64
  use bigemu
  implicit none

  real(real64), parameter :: step = 1e-3_real64, gravity = 9.81_real64, diameter = 0.01_real64
  real(real64), parameter :: viscosity = 1.5e-5_real64, sound = 340, air_to_steel = 1.5e-4_real64
  type(bigemu_model) :: model
  real(real64) :: speed, true_speed, drag(1), doubt(1)
  integer :: i

  call bigemu_load(model, "model.bin")
  print "(a6, 3a12)", "time", "speed", "true speed", "std of " // bigemu_output_name(model, 1)
  speed = 0.01_real64
  true_speed = speed
  do i = 1, 20000
    call bigemu_predict(model, inputs(speed), drag, doubt)
    speed = speed + step * acceleration(speed, drag(1))
    true_speed = true_speed + step * acceleration(true_speed, true_drag(inputs(true_speed)))
    if (mod(i, 2000) == 0) print "(f6.1, 2f12.4, es12.1)", i * step, speed, true_speed, doubt
  end do
  call bigemu_free(model)

contains

  function inputs(speed)  ! the Reynolds and Mach numbers, in the model's order
    real(real64), intent(in) :: speed
    real(real64) :: inputs(2)
    inputs = [speed * diameter / viscosity, speed / sound]
  end function

  real(real64) function acceleration(speed, drag)
    real(real64), intent(in) :: speed, drag
    acceleration = gravity - 0.75_real64 * air_to_steel * drag * speed**2 / diameter
  end function

  real(real64) function true_drag(x)  ! only to compare with
    real(real64), intent(in) :: x(2)
    true_drag = (24 / x(1) * (1 + 0.15_real64 * x(1)**0.687_real64) + 0.3_real64) * (1 + x(2)**2)
  end function

end program
