"""From the last survey and its posterior to a calibration, with its warnings."""

from dataclasses import replace

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import describe
from calibrant.checks.residuals import poor_fit
from calibrant.design.plan import unvisited_share
from calibrant.design.selection import started
from calibrant.methods.emulator import trust as emulator_trust
from calibrant.methods.emulator.rounds import Survey, rounds
from calibrant.methods.emulator.sizes import emulator_sizes
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.leave_one_out import left_out_group
from calibrant.samplers.posterior import Posterior
from calibrant.store.store import Store


def conclude(
    campaign: Campaign, store: Store, found: Survey, posterior: Posterior, simulated: dict[str, Array]
) -> Calibration:
    doubts = [
        f"There may be another mode, near {describe(campaign.space.inputs(one))}." for one in found.close_modes[:1]
    ]
    if (unvisited := unvisited_share(campaign, store.ledger)) > 0.2:
        doubts.append(f"No run has been near {unvisited:.0%} of the prior.")
    cautions = emulator_trust.error_cautions(campaign, found.fitted, posterior.values, found.shift, doubts)
    cautions = cautions or poor_fit(found.misfit, "If a better fit may have been missed, raise `initial` and `budget`.")
    cautions += emulator_trust.failure_cautions(campaign, found.fitted, posterior.values)
    shifts = dict(zip(campaign.space.parameters, found.shift.tolist(), strict=True))
    details = {
        "rounds": rounds(store.ledger),
        "stopped_early": found.is_settled and started(store.ledger) < emulator_sizes(campaign).budget,
        "shift": shifts,
        "variance_share": {name: shift**2 / (1 + shift**2) for name, shift in shifts.items()},
        "surprise": found.surprise,
        "power": found.power,
    }
    if found.power < 1:  # A likelihood raised to a power gives no evidence that could be compared.
        posterior = replace(posterior, log_evidence=None)
    pairs = zip(found.fitted.trainings, found.fitted.links, strict=True)
    left_out = left_out_group((one.output.name, one.curves, *link.emulator.leave_one_out()) for one, link in pairs)
    return Calibration(posterior, simulated, cautions, {"emulator": details}, groups={"leave_one_out": left_out})
