# A version-1 study file with visits, a rule and a population. Every later release must go on reading it.
version: 1
nodes:
  - {name: age, role: confounder}
  - {name: female, role: confounder}
  - name: drinks
    role: exposure
    family: linear
    visits: [0, 2]
    columns: [drinks0, drinks2]
    active: {rule: "minimum(drinks, 6)"}
    reference: {rule: drinks}
  - {name: bp, role: mediator, family: linear, visits: [0, 2], columns: [bp0, bp2], control: 120}
  - {name: score, role: outcome}
analysis:
  draw: history
  population: female == 1
  inference: small_sample
