name: esn
