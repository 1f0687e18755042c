"""Serve a problem to UM-Bridge clients on this machine: python serve_umbridge.py PROBLEM PORT

A client then calls umbridge.HTTPModel("http://127.0.0.1:PORT", "forward")([row]).
"""

import sys
from functools import partial

import umbridge
from aiohttp import web

import ehdg_codegen as ehdg


class Forward(umbridge.Model):
    def __init__(self, problem):
        super().__init__("forward")
        self.model = ehdg.Model(problem)

    def get_input_sizes(self, config):
        return [len(self.model.parameters)]

    def get_output_sizes(self, config):
        return [len(self.model.outputs)]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        return [self.model(parameters[0]).tolist()]


# serve_models takes no address, and would listen on every interface.
web.run_app = partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Forward(sys.argv[1])], int(sys.argv[2]))
