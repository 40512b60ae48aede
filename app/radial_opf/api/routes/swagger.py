"""Swagger UI from installed files. Its policy header keeps the page from calling any other host."""

from importlib import resources

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from radial_opf.api.problems import not_found

ASSETS = {"swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css", "favicon-32x32.png": "image/png"}
POLICY = "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"
PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>radial-opf</title>
<link rel="icon" href="docs/favicon-32x32.png">
<link rel="stylesheet" href="docs/swagger-ui.css">
<div id="swagger-ui"></div>
<script src="docs/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
</html>
"""
START = """SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#swagger-ui",
  validatorUrl: null,
  deepLinking: true,
  tryItOutEnabled: true,
  displayRequestDuration: true,
  defaultModelsExpandDepth: 0,
});
"""

router = APIRouter(include_in_schema=False)


@router.get("/")
async def front_door() -> Response:
    return Response(status_code=307, headers={"Location": "docs"})


@router.get("/docs")
async def swagger_page() -> Response:
    return HTMLResponse(PAGE, headers={"Content-Security-Policy": POLICY})


@router.get("/docs/{name}")
def swagger_asset(name: str) -> Response:
    if name == "start.js":
        return Response(START, media_type="text/javascript")
    if name not in ASSETS:
        raise not_found("file")
    return Response((resources.files("fastapi_swagger.resources") / name).read_bytes(), media_type=ASSETS[name])
