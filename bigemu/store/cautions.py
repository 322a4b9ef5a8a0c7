"""What a model's held-out figures mean, and any reason not to take them at their word."""

from bigemu.data.schema import Schema
from bigemu.maths.model import Model
from bigemu.maths.rows import grouping
from bigemu.maths.rows.grouping import Grouping
from bigemu.maths.uncertainty.assessment import Scores
from bigemu.text import count, listed

# With fewer held-out groups than this, the figures depend much on which groups they are.
_FEW_GROUPS = 25
# An RMSE is uncertain if it rests, in effect, on fewer rows or groups than this. A higher limit
# catches more figures that are out by a factor of two, and warns of more that are not. It applies
# only where there are ten times as many, since a handful is always uncertain.
_FEW_ERRORS = 2.5
# Isolated rows are warned of if they should add this multiple of the printed error. A lower one
# catches more figures that are out by a factor of two, and warns of more that are not.
_ISOLATED_SHARE = 1.2
_NEGLIGIBLE = 1e-5  # a normalised error that is too small for its exact size to matter
_GIVE_GROUPS = "`groups` (--groups)"


def note_on_grouping(rule: Grouping, schema: Schema, model: Model) -> str | None:
    """Return the sentences that say which rows were found to belong together, if any were."""
    if not rule.was_found:
        return None
    inputs = dict.fromkeys(model.transform.sources[rule.columns].tolist())
    names = listed([repr(schema.input_names[j]) for j in inputs], 6)
    found = {
        grouping.SAME_INPUTS: f"Rows with the same {names} were taken for one run",
        grouping.NEAR_COPIES: "Rows whose inputs are nearly the same were taken for one run",
        grouping.CONSECUTIVE: "Consecutive rows that change little were taken for steps of one run",
        grouping.STEPS: "Consecutive rows that continue each other were taken for one run",
    }[rule.kind]
    return (
        f"{found}, and held out together. So the figures and the intervals are for new runs. To "
        f"say which rows belong together, give {_GIVE_GROUPS}."
    )


def cautions(
    rule: Grouping, is_one_at_a_time: bool, scores: Scores, error: float, isolated_error: float
) -> list[str]:
    """Return each reason why the held-out figures may not hold for new runs.

    `error` is the pooled normalised error, and `isolated_error` is `Decisions.isolated_error`.
    """
    found = []
    if is_one_at_a_time:
        found.append(
            "The runs vary one input at a time, so they cannot show how inputs interact. The "
            "held-out figures hold only along those lines. Elsewhere the model extrapolates, and "
            "Sobol' indices, optima and calibrations lack every interaction. Add runs that vary "
            "the inputs together."
        )
    if rule.kind == grouping.IN_DOUBT:
        found.append(
            "The rows look like steps of runs, but the runs could not be held out whole. The "
            "held-out figures may then be far better than those of a new run. Fit again, and "
            f"name the column that identifies each run in {_GIVE_GROUPS}."
        )
    if 0 < scores.n_groups < min(_FEW_GROUPS, scores.count):
        found.append(
            f"Only {count(scores.n_groups, 'group')} of rows could be held out, so the held-out "
            "figures and the intervals rest on very little. More runs would firm them up."
        )
    elif isolated_error > _ISOLATED_SHARE * max(error, _NEGLIGIBLE):
        found.append(
            "A few rows lie far from all the others. New runs like them will have large errors, "
            "so the RMSE on new runs may be several times the one shown. Add runs there, or put "
            "long-tailed inputs in `log`. `is_outside` marks the furthest."
        )
    elif scores.n_deciding < _FEW_ERRORS < scores.n_groups / 10 and error > _NEGLIGIBLE:
        found.append(
            "A few held-out rows have most of the squared error, so the RMSE on new runs may be "
            "several times larger or smaller than the one shown. Such rows usually lie at a jump "
            "or where runs are sparse: `validate` shows where."
        )
    return found
