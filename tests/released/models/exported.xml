<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model timeUnits="days">
    <annotation>
      <endemia:model xmlns:endemia="urn:endemia:model:1">
        <endemia:flow of="doses" text="doses"/>
        <endemia:let  text="E"/>
      </endemia:model>
    </annotation>
    <listOfUnitDefinitions>
      <unitDefinition id="days">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="86400"/>
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="population" spatialDimensions="3" size="1" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="9995"/>
      <species id="E_1" name="E#1" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="0"/>
      <species id="E_2" name="E#2" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="0"/>
      <species id="E_3" name="E#3" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="0"/>
      <species id="I" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="5"/>
      <species id="R" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="0"/>
      <species id="V" constant="false" compartment="population" hasOnlySubstanceUnits="true" boundaryCondition="false" initialAmount="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" constant="false" value="0.4"/>
      <parameter id="p" constant="true" value="0.2"/>
      <parameter id="E" constant="false"/>
      <parameter id="doses_due" name="doses#due" constant="false" value="45"/>
    </listOfParameters>
    <listOfRules>
      <assignmentRule variable="E">
        <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><apply><plus/><ci>E_1</ci><ci>E_2</ci></apply><ci>E_3</ci></apply></math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="S_to_E_1" reversible="false">
        <listOfReactants>
          <speciesReference species="S" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E_1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="I"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><apply><times/><apply><times/><ci>beta</ci><ci>S</ci></apply><ci>I</ci></apply><cn>10000</cn></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="E_1_to_E_2" reversible="false">
        <listOfReactants>
          <speciesReference species="E_1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E_2" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><apply><divide/><cn>3</cn><cn>4</cn></apply><ci>E_1</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="E_2_to_E_3" reversible="false">
        <listOfReactants>
          <speciesReference species="E_2" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="E_3" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><apply><divide/><cn>3</cn><cn>4</cn></apply><ci>E_2</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="E_3_to_I" reversible="false">
        <listOfReactants>
          <speciesReference species="E_3" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><apply><divide/><cn>3</cn><cn>4</cn></apply><ci>E_3</ci></apply></math>
        </kineticLaw>
      </reaction>
      <reaction id="I_to_R" reversible="false">
        <listOfReactants>
          <speciesReference species="I" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><apply><divide/><cn>1</cn><cn>7</cn></apply><ci>I</ci></apply></math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
    <listOfEvents>
      <event id="S_to_E_1_2" useValuesFromTriggerTime="false">
        <trigger initialValue="false" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>20</cn></apply></math>
        </trigger>
        <priority>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><cn>3</cn></math>
        </priority>
        <listOfEventAssignments>
          <eventAssignment variable="S">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>S</ci><cn>10</cn></apply></math>
          </eventAssignment>
          <eventAssignment variable="E_1">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>E_1</ci><cn>10</cn></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
      <event id="doses" useValuesFromTriggerTime="false">
        <trigger initialValue="false" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><ci>doses_due</ci></apply></math>
        </trigger>
        <priority>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><cn>2</cn></math>
        </priority>
        <listOfEventAssignments>
          <eventAssignment variable="S">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>S</ci><apply><times/><ci>p</ci><ci>S</ci></apply></apply></math>
          </eventAssignment>
          <eventAssignment variable="V">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>V</ci><apply><times/><ci>p</ci><ci>S</ci></apply></apply></math>
          </eventAssignment>
          <eventAssignment variable="doses_due">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>doses_due</ci><cn>30</cn></apply></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
      <event id="set_beta" useValuesFromTriggerTime="false">
        <trigger initialValue="true" persistent="true">
          <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><gt/><ci>I</ci><cn>500</cn></apply></math>
        </trigger>
        <priority>
          <math xmlns="http://www.w3.org/1998/Math/MathML"><cn>1</cn></math>
        </priority>
        <listOfEventAssignments>
          <eventAssignment variable="beta">
            <math xmlns="http://www.w3.org/1998/Math/MathML"><cn>0.2</cn></math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
    </listOfEvents>
  </model>
</sbml>
