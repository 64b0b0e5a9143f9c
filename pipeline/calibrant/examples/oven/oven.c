/* capacity * dT/dt = power - conductance * (T - ambient), as an FMU for co-simulation under FMI 2.0.
   It stands in for what Modelica or Simulink would export. */

#include <math.h>
#include <stdlib.h>

enum { CAPACITY, CONDUCTANCE, AMBIENT, POWER, TEMPERATURE, COUNT };
enum { OK = 0, ERROR = 3 };

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }

double *fmi2Instantiate() {
    double *oven = calloc(COUNT, sizeof(double));
    oven[CAPACITY] = 1000;
    oven[CONDUCTANCE] = 2;
    oven[AMBIENT] = 20;
    return oven;
}

void fmi2FreeInstance(double *oven) { free(oven); }

int fmi2SetReal(double *oven, const unsigned references[], size_t count, const double values[]) {
    for (size_t i = 0; i < count; i++) oven[references[i]] = values[i];
    return OK;
}

int fmi2GetReal(double *oven, const unsigned references[], size_t count, double values[]) {
    for (size_t i = 0; i < count; i++) values[i] = oven[references[i]];
    return OK;
}

int fmi2ExitInitializationMode(double *oven) {
    oven[TEMPERATURE] = oven[AMBIENT];
    return OK;
}

int fmi2DoStep(double *oven, double time, double step, int is_final) {
    double steady = oven[AMBIENT] + oven[POWER] / oven[CONDUCTANCE];
    oven[TEMPERATURE] = steady + (oven[TEMPERATURE] - steady) * exp(-step * oven[CONDUCTANCE] / oven[CAPACITY]);
    return OK;
}

int fmi2SetupExperiment() { return OK; }
int fmi2EnterInitializationMode() { return OK; }
int fmi2Terminate() { return OK; }

/* The standard wants these to exist, though the description offers none of them. */
#define REFUSED(name) int fmi2##name() { return ERROR; }
REFUSED(SetDebugLogging) REFUSED(Reset) REFUSED(GetInteger) REFUSED(SetInteger) REFUSED(GetBoolean)
REFUSED(SetBoolean) REFUSED(GetString) REFUSED(SetString) REFUSED(GetFMUstate) REFUSED(SetFMUstate)
REFUSED(FreeFMUstate) REFUSED(SerializedFMUstateSize) REFUSED(SerializeFMUstate) REFUSED(DeSerializeFMUstate)
REFUSED(GetDirectionalDerivative) REFUSED(SetRealInputDerivatives) REFUSED(GetRealOutputDerivatives)
REFUSED(CancelStep) REFUSED(GetStatus) REFUSED(GetRealStatus) REFUSED(GetIntegerStatus) REFUSED(GetBooleanStatus)
REFUSED(GetStringStatus)
