defaults: [auto, _self_]
precision: bf16-mixed
