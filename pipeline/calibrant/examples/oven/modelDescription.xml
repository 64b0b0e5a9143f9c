<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="oven" guid="{calibrant-oven}" numberOfEventIndicators="0">
  <CoSimulation modelIdentifier="oven" canHandleVariableCommunicationStepSize="true"/>
  <UnitDefinitions>
    <Unit name="J/K"/>
    <Unit name="W/K"/>
    <Unit name="degC"/>
    <Unit name="W"/>
  </UnitDefinitions>
  <DefaultExperiment startTime="0" stopTime="1800"/>
  <ModelVariables>
    <ScalarVariable name="capacity" valueReference="0" causality="parameter" variability="fixed">
      <Real start="1000" unit="J/K"/>
    </ScalarVariable>
    <ScalarVariable name="conductance" valueReference="1" causality="parameter" variability="fixed">
      <Real start="2" unit="W/K"/>
    </ScalarVariable>
    <ScalarVariable name="ambient" valueReference="2" causality="parameter" variability="fixed">
      <Real start="20" unit="degC"/>
    </ScalarVariable>
    <ScalarVariable name="power" valueReference="3" causality="input">
      <Real start="0" unit="W"/>
    </ScalarVariable>
    <ScalarVariable name="temperature" valueReference="4" causality="output">
      <Real unit="degC"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="5"/></Outputs>
    <InitialUnknowns><Unknown index="5"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
