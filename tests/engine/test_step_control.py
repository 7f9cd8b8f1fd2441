import pytest

from sklearn_compose.engine.step_control import StepControl


@pytest.mark.parametrize(
    ("share", "is_long", "is_damped", "divisor"),
    [(1, True, False, 1), (0.5, False, False, 1), (0.5, True, False, 2), (0, False, True, 2)],
)
def test_a_cut_shortens_the_steps_until_good_epochs_restore_them(
    share, is_long, is_damped, divisor
):
    control = StepControl()
    control.observe(share, is_long, harmless_cut=0.3, step_growth=1.5)
    assert (control.damping > 0, control.divisor) == (is_damped, divisor)
    for _ in range(12):
        control.observe(1, is_long, harmless_cut=0.3, step_growth=1.5)
    assert control == StepControl()
