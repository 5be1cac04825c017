defaults: [gpfa, _self_]
variant: shared
