"""Signs a JSON body over its canonical form. Usage: sign.py KEY SECRET TIMESTAMP NONCE BODY"""

import hashlib
import hmac
import json
import sys

key, secret, timestamp, nonce, body = sys.argv[1:]
canonical = json.dumps(json.loads(body), sort_keys=True, separators=(",", ":"))
message = key + timestamp + nonce + hashlib.sha256(canonical.encode()).hexdigest()
print(hmac.new(secret.encode(), message.encode(), hashlib.sha256).hexdigest())
