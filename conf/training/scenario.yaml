method: scenario
