defaults: [csp, _self_]
classifier: linear_svm
