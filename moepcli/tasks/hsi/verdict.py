"""What a run says of its own result: the audit's verdict, and the other warnings."""

from typing import Any

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.apply.measuring import signal_model
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.apply.tally import Tally
from moepcli.tasks.hsi.audit.settings import SETTINGS as AUDIT
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.settings import SETTINGS

_LISTED_RANGES = 6
_ONE_SIGN, _TOUCHING, _FEWEST_OUTLIERS = 0.8, 0.4, 30
_MISMATCH = 1.5  # times the deviation that --variance gave


def verdict(plan: Plan, tally: Tally, finds: int) -> tuple[dict[str, Any], list[str]]:
    """The summary's `audit`, and a warning for each check that some band failed."""
    assert plan.audit
    model, failures = plan.model, _failures(plan, tally)
    failed = np.any([bands for bands, _ in failures], 0)
    fallen = plan.audit.bands.fallen & (not model.plain)
    sentence = "In every restored band, what was removed looks like noise and not like the scene."
    if failed.any():
        sentence = f"Check {_named(model, failed)} before you rely on the result: see the warnings."
    if finds:
        sentence += f" The audit gave back {finds} feature{'s' * (finds > 1)} of the scene."
    audit = {
        "passed": not failed.any(),
        "failed_bands": model.bands.fitted[failed].tolist(),
        "fallback_bands": model.bands.fitted[fallen].tolist(),
        "given_back": finds,
        "outliers_gather": plan.audit.outliers.gather,
        "verdict": sentence,
    }
    return audit, [text.format(_named(model, bands)) for bands, text in failures if bands.any()]


def _failures(plan: Plan, tally: Tally) -> list[tuple[Mask, str]]:
    """The bands that fail each check, and a warning with a place for their names."""
    assert plan.audit
    checks, outliers, acts = plan.audit.bands, plan.audit.outliers, not plan.model.plain
    patchy = checks.visible & (tally.coherent_share > AUDIT.coherent_share[0])
    many = (tally.outlier_share - tally.refilled_share) * tally.pixels >= _FEWEST_OUTLIERS
    suspect = (np.abs(outliers.balance) > _ONE_SIGN) & (outliers.touching > _TOUCHING) & many
    made_up = tally.refilled_share * (1 - tally.missing_share) + tally.missing_share
    fallback = "; there the result is the input, less any stripes" * acts
    return [
        (
            (patchy | checks.structured) & ~checks.fallen,
            "the model missed some of the scene's structure in {}"
            + "; patches of it were smoothed and given back" * acts
            + " (see bands.coherent_share and noise_structure), but a higher --rank, or a new fit "
            "in place of --model, keeps more",
        ),
        (
            checks.fallen,
            "the model changed {} by more than noise allows, and took the scene's structure"
            + fallback,
        ),
        (
            suspect
            & ~checks.fallen
            & ("outliers" not in plan.options.keep and not plan.audit.rays),
            "the outliers that were removed from {} have one sign and touch each other, as a part "
            "of the scene would; if they are, use --keep outliers",
        ),
        (
            (tally.run_energy > SETTINGS.doubted_energy)
            & ~(patchy | checks.structured)
            & ("outliers" not in plan.options.keep and not plan.audit.rays),
            "the outliers that were removed from {} run on through neighbouring bands, as spectral "
            "lines would; if they are, use --keep outliers",
        ),
        (
            tally.refilled_share > SETTINGS.made_up_share,
            "most values of {} were taken as stuck and refilled (see bands.stuck_share); if they "
            "are real, use --stuck off or --bad-bands",
        ),
        (
            (made_up > SETTINGS.made_up_share)
            & (tally.refilled_share <= SETTINGS.made_up_share)
            & ("gaps" not in plan.options.keep),
            "most values of {} were missing, and are made up from the other bands (see "
            "bands.missing_share); --keep gaps leaves them missing",
        ),
    ]


def cautions(plan: Plan, tally: Tally, striping: Floats, fixed_rank: bool) -> list[str]:
    """The warnings that are about no particular band."""
    model = plan.model
    warnings = plan.effects.remarks
    if np.median(striping - SETTINGS.ruling_stripes * tally.signal_moments[1]) > 0:
        warnings.append(
            "in most bands, the stripes or waves that were removed are about as strong as the "
            "scene that is left; if they are a real pattern, use --stripes off"
        )
    noise = model.deviations * model.low_rank.scaling.scale
    if plan.audit and not model.plain:
        checked = plan.audit.noise
        idle = checked.typical < SETTINGS.least_removed * noise
        idle &= noise > AUDIT.visible * checked.spread
        if idle.any():
            warnings.append(
                f"little of the noise of {_named(model, idle)} could be told from the scene, so "
                "the result there is about as noisy as the input"
            )
    if (doubted := _doubted_effects(plan, tally)).any():
        warnings.append(
            f"a pattern that most bands share was removed, and in {_named(model, doubted)} it is "
            "stronger than the noise; if it is a part of the scene, use --stripes off"
        )
    if model.low_rank.rank == SETTINGS.most_rank and not fixed_rank:
        warnings.append(
            f"the rank reached its cap of {SETTINGS.most_rank}: faint signal may be lost, or noise "
            "of an unknown kind kept; compare with a higher and a lower --rank"
        )
    if tally.left_alone:
        warnings.append(
            f"{tally.left_alone} pixels hold only fill, stuck or wild values and were left as "
            "they are; if they are no-data, declare the value with --nodata"
        )
    known = model.screen.usual_variances
    if known is not None and (lower := noise * _MISMATCH < np.sqrt(known)).mean() > 0.5:
        warnings.append(
            f"the noise of {_named(model, lower)} is well below what --variance says, and was "
            "taken as found; give variances, not deviations, in the square of the stored units"
        )
    return warnings


def _doubted_effects(plan: Plan, tally: Tally) -> Mask:
    """The bands that would be the worse for it, if an effect that may be the scene were so."""
    model, deviations = signal_model(plan.model), tally.signal_moments[1]
    doubted = (effect for effect in plan.effects.members if effect.may_be_scene)
    variance = sum((effect.variance(model, deviations) for effect in doubted), 0 * deviations)
    return np.asarray(variance > SETTINGS.doubted_energy * model.deviations**2)


def _named(model: CubeModel, chosen: Mask) -> str:
    """The cube's numbers of these fitted bands, written as `--bad-bands` takes them."""
    bands = model.bands.fitted[chosen]
    runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    if len(names) > _LISTED_RANGES:
        return f"{len(bands)} of {len(chosen)} bands"
    return f"band{'s' * (len(bands) > 1)} {','.join(names)}"
