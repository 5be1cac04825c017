defaults: [bandpower, _self_]
asymmetry: ratio
