"""The results of repeated trials, and their statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from sklearn_compose._arguments import check_choice, check_number
from sklearn_compose._typing import Array


@dataclass(eq=False, repr=False)
class TrialResults:
    """What :func:`run_trials` returns. Printing it shows the summary.

    Attributes
    ----------
    results : dict of ndarray
        One entry for each estimator and trial, ready for ``pandas.DataFrame``.

        ``estimator``, ``trial``, ``seed``
            The estimator's name, the trial's number, and the trial's seed.
        ``split``
            The number of the first trial that had this split.
        ``n_train``, ``n_test``
            The sizes of the split.
        ``test_score``, or ``test_<name>`` for each of several scorers
            The scores; NaN if the trial failed.
        ``fit_time``, ``score_time``
            Seconds.
        ``error``
            What a failed trial raised, or an empty string.
    """

    results: dict[str, np.ndarray]

    def summary(self, *, baseline: str | None = None, confidence: float = 0.95) -> dict[str, Any]:
        """Return means, and paired differences from a baseline, with confidence intervals.

        Splits of one table share rows, so their scores are correlated. The variance of a
        mean over ``J`` splits is taken as ``1 / J + n_test / n_train`` times that of one
        (Nadeau and Bengio, 2003), so more trials do not shrink an interval to nothing.
        Trials with the same split count as one, and failed ones are left out.

        Parameters
        ----------
        baseline : str, default=None
            The estimator to subtract. By default, the first.
        confidence : float, default=0.95
            The level of the intervals.

        Returns
        -------
        summary : dict of ndarray
            One entry for each estimator and metric: ``estimator``, ``metric``,
            ``n_trials`` that succeeded, mean ``fit_time``, ``mean`` with ``mean_low`` and
            ``mean_high``, ``difference`` with ``difference_low`` and ``difference_high``,
            and the two-sided ``p_value`` of the difference.
        """
        check_number("confidence", confidence, 0, 1, ends="()")
        results = self.results
        names = list(dict.fromkeys(results["estimator"].tolist()))
        baseline = names[0] if baseline is None else baseline
        check_choice("baseline", baseline, names)
        reference = results["estimator"] == baseline
        splits = results["split"][reference]
        overlap = float(np.mean(results["n_test"] / results["n_train"]))

        rows = []
        for key in (key for key in results if key.startswith("test_")):
            for name in names:
                own = results["estimator"] == name
                scores = results[key][own]
                times = results["fit_time"][own]
                done = np.isfinite(scores)
                mean = _interval(scores, splits, overlap, confidence)[:3]
                paired = _interval(scores - results[key][reference], splits, overlap, confidence)
                time = times[done].mean() if done.any() else np.nan
                rows.append((name, key.removeprefix("test_"), done.sum(), time, *mean, *paired))
        fields = ["estimator", "metric", "n_trials", "fit_time"]
        fields += [
            f"{stem}{end}" for stem in ("mean", "difference") for end in ("", "_low", "_high")
        ]
        return dict(zip([*fields, "p_value"], map(np.array, zip(*rows, strict=True)), strict=True))

    def __repr__(self) -> str:
        summary = self.summary()
        lines = [["estimator", "metric", "trials", "mean [95% interval]", "difference", "fit time"]]
        for row in zip(*summary.values(), strict=True):
            mean, difference = ("{:.4g} [{:.4g}, {:.4g}]".format(*row[k : k + 3]) for k in (4, 7))
            difference = "baseline" if row[0] == summary["estimator"][0] else difference
            lines.append([*map(str, row[:3]), mean, difference, f"{row[3]:.3g} s"])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _interval(
    values: Array, splits: np.ndarray, overlap: float, confidence: float
) -> tuple[float, float, float, float]:
    """Return the mean, its interval, and the p-value of its being zero."""
    done = np.isfinite(values)
    values = np.array([values[done & (splits == k)].mean() for k in np.unique(splits[done])])
    if len(values) < 2:
        return values[0] if len(values) else np.nan, np.nan, np.nan, np.nan
    mean = values.mean()
    freedom = len(values) - 1
    error = values.std(ddof=1) * np.sqrt(1 / len(values) + overlap)
    half = stats.t.ppf((1 + confidence) / 2, freedom) * error
    p_value = 2 * stats.t.sf(abs(mean) / error, freedom) if error else float(mean == 0)
    return mean, mean - half, mean + half, p_value
