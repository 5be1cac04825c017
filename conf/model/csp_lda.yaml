defaults: [csp, _self_]
classifier: lda
