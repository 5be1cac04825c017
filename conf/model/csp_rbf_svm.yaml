defaults: [csp, _self_]
classifier: rbf_svm
