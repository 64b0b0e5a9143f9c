"""The folds of `likelihood-surrogate`, which make no run: the likelihood and the curves are both kriged.

A fold leaves out one experiment, calibrates on the others, and predicts that one.

A *set* is one value for each parameter, and a *setting* one for each control. The *ledger*, the store's list of runs,
has a row for each pair. The *sweep* lists the settings, and says how to read the measured values from their runs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.forward.emulators.kriging import Kriging
from calibrant.hashing import digest
from calibrant.infer.posterior import sample_near
from calibrant.infer.target import Target
from calibrant.learn.problem import Problem
from calibrant.learn.stored_sets import StoredSets
from calibrant.methods.likelihood_surrogate.misfits import log_likelihoods, misfits_of, noise_quadrature
from calibrant.methods.likelihood_surrogate.surrogate import Surrogate
from calibrant.methods.likelihood_surrogate.survey import Survey
from calibrant.model.data.data import compared_without
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.integration import integrate_shapes
from calibrant.store.records import Record
from calibrant.store.stages import Stages
from calibrant.studies.validation.folds import VERSION

_RUNS_PER_TASK = 2000
_DRAWS_PER_FOLD = 500


@dataclass(frozen=True)
class SurrogateFolds:
    """What the folds share. They keep the whole campaign's kriging hyperparameters, and so fit nothing."""

    stored_sets: StoredSets
    draws: Array
    """Of the whole campaign's posterior, as (draws, parameters). Each fold's sampling starts near them."""
    surrogate: Surrogate
    rows: Array
    """The ledger's rows of the surrogate's parameter sets: (sets, settings of the controls)."""
    squares: Array
    """Each set's misfits without each experiment: (folds, sets, measured outputs)."""
    smoothed: Mapping[str, Array] | None = None
    """For a stochastic simulator, each output (sets, measured values) less its scatter, in place of the runs."""

    @classmethod
    def create(cls, stored_sets: StoredSets, survey: Survey, draws: Array, stages: Stages) -> "SurrogateFolds":
        """Compute every fold's misfits on the workers, which reads the stored runs once for all the folds."""
        rows = survey.sets.rows[survey.usable]
        if survey.smoothed is not None:
            smoothed = survey.smoothed.simulated()
            squares = _fold_misfits(stored_sets.problem, smoothed)
            return cls(stored_sets, draws, survey.surrogate, rows, squares, smoothed)

        task_count = min(len(rows), 1 + rows.size // _RUNS_PER_TASK)
        rows_by_task = np.array_split(rows, task_count)
        depends = digest(VERSION, survey.digest, rows)
        results = stages.each("fold-misfits", depends, _fold_misfits_task, stored_sets, rows_by_task)
        squares = np.concatenate([result["squares"] for result in results], axis=1)
        return cls(stored_sets, draws, survey.surrogate, rows, squares)

    @property
    def problem(self) -> Problem:
        return self.stored_sets.problem

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        """Return draws of the posterior without one experiment, as rows of the parameters and any noise levels."""
        prior = self.problem.prior
        parameter_prior = prior.of_parameters()
        fold = replace(self.problem, data=self.problem.data.without(experiment))
        squares = self.squares[experiment][:, : len(fold.data.measured)]
        fold_log_likelihoods = log_likelihoods(fold, squares)

        kriging = self.surrogate.kriging
        surrogate = Surrogate.create(self.surrogate.region, kriging.hyperparameters, kriging.x, fold_log_likelihoods)
        target = Target(parameter_prior, surrogate, "")
        # The noise level of an output that only this experiment measured keeps these draws of its prior.
        values = prior.values(prior.draw(_DRAWS_PER_FOLD, rng))
        values[:, : len(parameter_prior.axes)] = sample_near(target, self.draws, _DRAWS_PER_FOLD, rng)

        # The other levels are drawn given the misfits of the set that fits best.
        best = int(fold_log_likelihoods.argmax())
        for (output, measured), output_squares in zip(fold.data.measured, squares[best], strict=True):
            name = measured.noise.estimated
            errors = errors_of(measured, prior)
            if errors.shape_axes:
                _, compared = compared_without(self.problem.data, experiment, self._outputs_of_set(best))
                values[:, errors.shape_axes] = integrate_shapes(errors, compared[output.name][0]).draw(len(values), rng)
            elif name:
                nodes, log_terms = noise_quadrature(fold, name, len(measured.values), np.array([output_squares]))
                masses = special.softmax(log_terms[0])
                values[:, prior.names.index(name)] = rng.choice(nodes[0], len(values), p=masses)
        return values

    def simulate(self, experiment: int, values: Array, rng: np.random.Generator) -> Mapping[str, Array]:
        """Krige an experiment's stored curves at rows of values, and add a draw of the kriging's error to each.

        Returns each measured output, transformed, as (rows, measured values). Columns at other controls are 0.
        """
        positions, curves = self._stored_curves(experiment)
        known = self.surrogate.kriging
        hyperparameters = replace(known.hyperparameters, nugget=known.nugget)
        kriging = Kriging.condition(hyperparameters, known.x, curves, known.roughness)

        parameter_count = known.x.shape[1]
        x = self.surrogate.region.to_unit(values[:, :parameter_count])
        mean, relative_variance = kriging.predict(x)
        variance = relative_variance[:, None] * np.sum(kriging.residuals**2, axis=0) / kriging.freedom

        comparison = self.stored_sets.comparison
        simulated = np.zeros((len(values), comparison.sweep.size))
        # One normal number serves a whole curve.
        simulated[:, positions] = mean + np.sqrt(variance) * rng.standard_normal((len(values), 1))
        return comparison.by_output(simulated)

    def _outputs_of_set(self, index: int) -> Mapping[str, Array]:
        """Return one set's measured outputs, each as a single row."""
        if self.smoothed is not None:
            return {name: curves[[index]] for name, curves in self.smoothed.items()}
        simulated, _ = self.stored_sets.simulated(self.stored_sets.ledger(), self.rows[[index]])
        return simulated

    def _stored_curves(self, experiment: int) -> tuple[Array, Array]:
        """Read every set's run at an experiment's controls, where those were measured.

        Returns the positions of these values among all the measured ones, and the runs there as (sets, positions).
        """
        sweep = self.stored_sets.comparison.sweep
        controls = self.problem.data.experiments[experiment].controls
        index = [setting.controls for setting in sweep.settings].index(controls)
        setting = sweep.settings[index]
        positions = np.concatenate([reading_positions for _, reading_positions in setting.readings])
        if self.smoothed is not None:
            return positions, np.hstack(list(self.smoothed.values()))[:, positions]

        rows = self.rows[:, index]
        runs = self.stored_sets.ledger().outputs(rows)  # They come in ascending order of row.
        curves = np.empty((len(rows), len(positions)))
        all_values = np.zeros(sweep.size)
        for set_index, run in zip(np.argsort(rows), runs, strict=True):
            setting.read(run, all_values)
            curves[set_index] = all_values[positions]
        return positions, curves


def _fold_misfits_task(stored_sets: StoredSets, rows: Array) -> Record:
    """Compute, on a worker, `SurrogateFolds.squares` for the sets whose runs have these rows (sets, settings)."""
    simulated, _ = stored_sets.simulated(stored_sets.ledger(), rows)
    return {"squares": _fold_misfits(stored_sets.problem, simulated)}


def _fold_misfits(problem: Problem, simulated: Mapping[str, Array]) -> Array:
    """Return `SurrogateFolds.squares` for some sets. A fold with fewer measured outputs fills the first columns."""
    set_count = len(next(iter(simulated.values())))
    squares = np.zeros((len(problem.data.experiments), set_count, len(problem.data.measured)))
    for experiment in range(len(problem.data.experiments)):
        fold, compared = compared_without(problem.data, experiment, simulated)
        squares[experiment, :, : len(compared)] = misfits_of(replace(problem, data=fold), compared)
    return squares
