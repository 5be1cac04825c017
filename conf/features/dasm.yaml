defaults: [bandpower, _self_]
asymmetry: difference
