"""The real 3scale client. Usage: threescale_client.py BACKEND_URL KEY"""

import sys
import time

import ThreeScalePY as threescale

backend, key = sys.argv[1:]
# The client's default backend is a public host, so every object is given ours.
provider = {"provider_key": "pk", "backend_uri": backend}
application = {"app_id": "legacy-app", "app_key": key, **provider}

assert threescale.ThreeScaleAuthRep(**application).authrep()
assert threescale.ThreeScaleAuthRepUserKey(user_key=key, **provider).authrep({"search": 1})

authorize = threescale.ThreeScaleAuthorize(**application)
assert authorize.authorize()
status = authorize.build_auth_response()
reports = {(it.get_metric(), it.get_period()): it for it in status.get_usage_reports()}
assert status.get_plan() == "gold"
assert reports["hits", "eternity"].get_current_value() == "2"
assert reports["search", "minute"].get_end_period().endswith(":00 +0000")

reporter = threescale.ThreeScaleReport(service_token="st", service_id="42", backend_uri=backend)
assert reporter.report(
    [
        {"app_id": "legacy-app", "usage": {"hits": 1}, "timestamp": time.localtime()},
        {"user_key": key, "usage": {"hits": 2, "megabytes": 7}},
    ]
)

over = threescale.ThreeScaleAuthRep(**application)
assert not over.authrep()
assert over.build_response().get_reason() == "usage limits are exceeded"

stranger = threescale.ThreeScaleAuthorizeUserKey(user_key="<a&b>", **provider)
assert not stranger.authorize()
assert stranger.build_auth_response().get_reason() == 'user key "<a&b>" is invalid'
