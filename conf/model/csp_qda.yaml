defaults: [csp, _self_]
classifier: qda
