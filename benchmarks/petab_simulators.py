"""Turns a PEtab problem into a compiled function, which simulates all of its measurements in one call.

A reference posterior takes about a million runs, so the equations are written as C, along with a stiff solver. This
needs `python-libsbml`, `sympy` and a C compiler. It covers only what those of `petab_problems.py` use: reactions,
assignment rules, initial assignments, conditions that set parameters, and steady states.
"""

import subprocess

import libsbml
import numpy as np
import sympy

SOLVER = """
#define RELATIVE_TOLERANCE 1e-6
#define ABSOLUTE_TOLERANCE 1e-9
#define MOST_STEPS 20000

/* The coefficients of RODAS, the Rosenbrock method of order 4 by Hairer and Wanner. */
#define STAGES 6
#define GAMMA 0.25
static const double A[STAGES][STAGES] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
};
static const double C[STAGES][STAGES] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054},
};

/* Replace the Jacobian J by the LU factors of 1 / (GAMMA h) - J, with the reciprocals of their diagonal.
   Nothing is pivoted: a shorter step, which follows a bad one, makes the diagonal dominate. */
static void factorise(double m[STATES][STATES], double h) {
    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < STATES; j++) m[i][j] = -m[i][j];
        m[i][i] += 1 / (GAMMA * h);
    }
    for (int k = 0; k < STATES; k++) {
        m[k][k] = 1 / m[k][k];
        for (int i = k + 1; i < STATES; i++) {
            m[i][k] *= m[k][k];
            for (int j = k + 1; j < STATES; j++) m[i][j] -= m[i][k] * m[k][j];
        }
    }
}

static void solve(double m[STATES][STATES], double *b) {
    for (int i = 0; i < STATES; i++)
        for (int j = 0; j < i; j++) b[i] -= m[i][j] * b[j];
    for (int i = STATES - 1; i >= 0; i--) {
        for (int j = i + 1; j < STATES; j++) b[i] -= m[i][j] * b[j];
        b[i] *= m[i][i];
    }
}

/* Take one step from x to next, and return its estimated error in tolerances. */
static double step(const double *p, const double *x, double h, double *next) {
    double m[STATES][STATES], k[STAGES][STATES];
    jacobian(p, x, (double *)m);
    factorise(m, h);
    for (int stage = 0; stage < STAGES; stage++) {
        memcpy(next, x, sizeof k[0]);
        for (int j = 0; j < stage; j++)
            for (int i = 0; i < STATES; i++) next[i] += A[stage][j] * k[j][i];
        rates(p, next, k[stage]);
        for (int j = 0; j < stage; j++)
            for (int i = 0; i < STATES; i++) k[stage][i] += C[stage][j] / h * k[j][i];
        solve(m, k[stage]);
    }
    double squares = 0;
    for (int i = 0; i < STATES; i++) {
        next[i] += k[STAGES - 1][i];
        squares += pow(k[STAGES - 1][i] / (ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * fabs(x[i])), 2);
    }
    return sqrt(squares / STATES);
}

/* Move x on by a span of time, starting with steps of length h. Return whether the solver got there. */
static bool advance(const double *p, double *x, double span, double *h) {
    double next[STATES], elapsed = 0;
    for (int count = 0; elapsed < span; count++) {
        if (count == MOST_STEPS || elapsed + *h == elapsed) return false;
        bool is_last = *h >= span - elapsed;
        double length = is_last ? span - elapsed : *h;
        double error = step(p, x, length, next);
        if (error <= 1) {
            memcpy(x, next, sizeof next);
            if (is_last) break;
            elapsed += length;
        }
        *h = length * fmin(6, fmax(0.2, 0.9 / sqrt(sqrt(error))));
    }
    return true;
}

/* Move x to its steady state by long steps, which suits a linear model. Return whether it came to rest. */
static bool settle(const double *p, double *x) {
    double next[STATES];
    for (int count = 0; count < 100; count++) {
        step(p, x, 1000, next);
        bool is_at_rest = true;
        for (int i = 0; i < STATES; i++) is_at_rest &= fabs(next[i] - x[i]) <= RELATIVE_TOLERANCE * fabs(next[i]);
        memcpy(x, next, sizeof next);
        if (is_at_rest) return true;
    }
    return false;
}

static bool run(const double *values, double *curve) {
    double p[CONSTANTS], x[STATES], y[OBSERVABLES], time = 0, h = 0;
    for (int i = 0; i < MEASUREMENTS; i++) {
        struct measurement wanted = SCHEDULE[i];
        if (i == 0 || wanted.condition != SCHEDULE[i - 1].condition) {
            CONDITIONS[wanted.condition](values, p);
            initial_state(p, x);
            time = 0;
            h = 1e-4;
        }
        if (wanted.time > time) {
            bool has_arrived = isinf(wanted.time) ? settle(p, x) : advance(p, x, wanted.time - time, &h);
            if (!has_arrived) return false;
            time = wanted.time;
        }
        observables(p, x, y);
        curve[wanted.row] = y[wanted.observable];
    }
    return true;
}

/* Fill a row of curves for each row of values, with NaN where the solver fails. */
void simulate(int rows, const double *values, double *curves) {
    for (int row = 0; row < rows; row++) {
        double *curve = curves + row * MEASUREMENTS;
        if (!run(values + row * PARAMETERS, curve))
            for (int i = 0; i < MEASUREMENTS; i++) curve[i] = NAN;
    }
}
"""


def _initial_value(species):
    return species.getInitialAmount() if species.isSetInitialAmount() else species.getInitialConcentration()


class Equations:
    """An SBML model as differential equations, in terms of its species and its constants alone."""

    def __init__(self, path):
        document = libsbml.readSBMLFromFile(str(path))
        model = document.getModel()
        if any(compartment.getSize() != 1 for compartment in model.getListOfCompartments()):
            raise ValueError(f"{path} has a compartment whose size is not 1, so its amounts are not concentrations.")
        self.species = [species.getId() for species in model.getListOfSpecies()]
        numbers = {parameter.getId(): parameter.getValue() for parameter in model.getListOfParameters()}
        numbers |= {compartment.getId(): compartment.getSize() for compartment in model.getListOfCompartments()}
        self.symbols = {name: sympy.Symbol(name) for name in [*self.species, *numbers]}
        self.rules = {rule.getVariable(): libsbml.formulaToL3String(rule.getMath()) for rule in model.getListOfRules()}
        self.constants = {name: number for name, number in numbers.items() if name not in self.rules}

        initial = {species.getId(): _initial_value(species) for species in model.getListOfSpecies()}
        for assignment in model.getListOfInitialAssignments():
            initial[assignment.getSymbol()] = self.expression(libsbml.formulaToL3String(assignment.getMath()))
        self.initial_state = [initial[name] for name in self.species]

        flows = dict.fromkeys(self.species, 0)
        for reaction in model.getListOfReactions():
            flow = self.expression(libsbml.formulaToL3String(reaction.getKineticLaw().getMath()))
            for reactant in reaction.getListOfReactants():
                flows[reactant.getSpecies()] -= reactant.getStoichiometry() * flow
            for product in reaction.getListOfProducts():
                flows[product.getSpecies()] += product.getStoichiometry() * flow
        self.rates = sympy.Matrix(list(flows.values()))
        self.jacobian = self.rates.jacobian([self.symbols[name] for name in self.species])

    def expression(self, formula):
        """Return a formula as an expression, with the assignment rules written out."""
        expression = sympy.sympify(formula, locals=self.symbols)
        ruled = [symbol for symbol in expression.free_symbols if symbol.name in self.rules]
        return expression.xreplace({symbol: self.expression(self.rules[symbol.name]) for symbol in ruled})


def _function(name, inputs, expressions):
    """Return a C function that stores the expressions in its last argument. `inputs` names each array's entries."""
    entries = {}
    for array, names in inputs.items():
        entries |= {sympy.Symbol(entry): sympy.Symbol(f"{array}[{index}]") for index, entry in enumerate(names)}
    shared, results = sympy.cse([sympy.sympify(expression).xreplace(entries) for expression in expressions])

    arguments = "".join(f"const double *restrict {array}, " for array in inputs)
    lines = [f"static void {name}({arguments}double *restrict out) {{"]
    lines += [f"    double {symbol} = {sympy.ccode(expression)};" for symbol, expression in shared]
    lines += [f"    out[{index}] = {sympy.ccode(expression)};" for index, expression in enumerate(results)]
    return "\n".join([*lines, "}"])


def _conditions(problem, equations):
    """Return the C functions that give the model's constants in each condition, from the estimated parameters."""
    estimated = {name: sympy.Symbol(name) for name in problem.priors}
    known = problem.parameters["nominalValue"].to_dict() | estimated
    functions = {}
    for index, (_, condition) in enumerate(problem.conditions.iterrows()):
        constants = equations.constants | known
        constants |= {name: known[cell] if cell in known else float(cell) for name, cell in condition.items()}
        name = f"condition_{index}"
        functions[name] = _function(name, {"values": estimated}, [constants[name] for name in equations.constants])
    table = f"static void (*const CONDITIONS[])(const double *, double *) = {{{', '.join(functions)}}};"
    return [*functions.values(), table]


def _schedule(problem):
    """Return a C table of the measurements, in the order in which the solver meets them."""
    conditions = problem.conditions.index.get_indexer(problem.measurements["simulationConditionId"])
    observables = problem.observables.index.get_indexer(problem.measurements["observableId"])
    times = problem.measurements["time"].to_numpy(dtype=float)
    lines = ["static const struct measurement { int row, condition, observable; double time; } SCHEDULE[] = {"]
    for row in np.lexsort((times, conditions)):
        time = "INFINITY" if np.isinf(times[row]) else times[row]
        lines.append(f"    {{{row}, {conditions[row]}, {observables[row]}, {time}}},")
    return "\n".join([*lines, "};"])


def source(problem):
    """Return the C source of a problem's simulator."""
    equations = Equations(problem.model_path)
    observables = [equations.expression(formula) for formula in problem.observables["observableFormula"]]
    sizes = {
        "PARAMETERS": len(problem.priors),
        "CONSTANTS": len(equations.constants),
        "STATES": len(equations.species),
        "OBSERVABLES": len(observables),
        "MEASUREMENTS": len(problem.measurements),
    }
    inputs = {"p": equations.constants, "x": equations.species}
    parts = [f"#include <{header}.h>" for header in ("math", "stdbool", "string")]
    parts += [f"#define {name} {size}" for name, size in sizes.items()]
    parts += [
        _function("initial_state", {"p": equations.constants}, equations.initial_state),
        _function("rates", inputs, equations.rates),
        _function("jacobian", inputs, equations.jacobian),
        _function("observables", inputs, observables),
    ]
    return "\n".join([*parts, *_conditions(problem, equations), _schedule(problem), SOLVER])


def compile_simulator(problem, path):
    """Write a problem's simulator as a shared library."""
    command = ["cc", "-O3", "-shared", "-fPIC", "-x", "c", "-", "-o", str(path), "-lm"]
    subprocess.run(command, input=source(problem), text=True, check=True)
