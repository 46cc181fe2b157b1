"""Han's (2014) Table 6: on ACTG 175 if its file is at hand, else on the simulated trial."""

import pandas as pd

from mrformula import DataError, datasets, mr_glm

try:
    trial = datasets.load_actg175(download=False)
    print("ACTG 175: Table 6 of Han (2014)\n")
except DataError as error:
    trial = datasets.load_simulated_trial()
    print(f"{error}\n\nSIMULATED trial, in which the true effect of trt is 50\n")

formula = "cd496 ~ trt + cd40 + age + wtkg + race + gender + str2 + offtrt"
candidate = "~ . + cd420 + cd80 + cd820"
errors = {"cov_type": "bootstrap", "n_boot": 1000, "rng": 175}
fits = {
    "Multiply robust": mr_glm(formula, trial, propensity=candidate, outcome=candidate, **errors),
    "Complete cases": mr_glm(formula, trial, method="cc", **errors),
}
columns = ["estimate", "std_error", "p_value"]
table = pd.concat({name: fit.summary_frame()[columns] for name, fit in fits.items()}, axis=1)
formats = {column: ("{:.3f}" if "p_value" in column else "{:.2f}").format for column in table}
print(table.to_string(formatters=formats, index_names=False), end="\n\n")
print(fits["Multiply robust"].summary())
