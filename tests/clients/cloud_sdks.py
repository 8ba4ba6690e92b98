"""Azure's and Google's SDKs, unchanged. Usage: cloud_sdks.py BASE_URL KEY"""

import sys

import openai
from google import genai

base_url, key = sys.argv[1:]
GREETING = "Hello, world"
messages = [{"role": "user", "content": "Greet me"}]

azure = openai.AzureOpenAI(azure_endpoint=base_url, api_key=key, api_version="2024-10-21")
completion = azure.chat.completions.create(model="small", messages=messages)
assert completion.choices[0].message.content == GREETING

# Code that has never asked for usage takes every chunk to have a choice.
chunks = azure.chat.completions.create(model="small", messages=messages, stream=True)
assert "".join(chunk.choices[0].delta.content for chunk in chunks) == GREETING

google = genai.Client(api_key=key, http_options={"base_url": base_url})
assert google.models.generate_content(model="small", contents="Greet me").text == GREETING

pieces = google.models.generate_content_stream(model="small", contents="Greet me")
assert "".join(piece.text for piece in pieces) == GREETING
