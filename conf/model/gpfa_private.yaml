defaults: [gpfa, _self_]
variant: private
