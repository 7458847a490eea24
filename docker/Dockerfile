# The server and every other command. From the top of the checkout:
#   docker build -f docker/Dockerfile -t epitracr .
# BASE is any image with Python 3.11 or later and its venv module.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
COPY . /src
RUN python3 -m venv /opt/epitracr \
 && /opt/epitracr/bin/pip install --no-cache-dir --only-binary :all: /src \
 && /opt/epitracr/bin/pip uninstall --yes pip \
 && find /opt/epitracr -type d -name tests -prune -exec rm -r {} +

FROM ${BASE} AS server
COPY --from=build /opt/epitracr /opt/epitracr
RUN useradd --uid 10001 --create-home --home-dir /var/lib/epitracr epitracr
ARG RUN_AS=10001
USER ${RUN_AS}
WORKDIR /var/lib/epitracr
ENV PATH=/opt/epitracr/bin:$PATH \
    EPITRACR_NOISE_STORE=/var/lib/epitracr/noise \
    MPLCONFIGDIR=/tmp/matplotlib
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=10s --start-period=10s CMD ["epitracr", "ping"]
ENTRYPOINT ["epitracr"]
CMD ["serve", "--host", "0.0.0.0"]

# docker/openrecon.json in base64.
ARG OPENRECON=eyJnZW5lcmFsIjp7Im5hbWUiOnsiZW4iOiJlcGl0cmFjciJ9LCJ2ZXJzaW9uIjoiMC4yLjAiLCJ2ZW5kb3IiOiJlcGl0cmFjciIsImluZm9ybWF0aW9uIjp7ImVuIjoiUmVtb3ZlcyBFUEkgZ2hvc3RzIHdpdGggRVBJLVRyQUNSIn0sImlkIjoiZXBpdHJhY3IiLCJyZWd1bGF0b3J5X2luZm9ybWF0aW9uIjp7ImRldmljZV90cmFkZV9uYW1lIjoiZXBpdHJhY3IiLCJwcm9kdWN0aW9uX2lkZW50aWZpZXIiOiIwLjIuMCIsIm1hbnVmYWN0dXJlcl9hZGRyZXNzIjoibm9uZSIsIm1hZGVfaW4iOiJub25lIiwibWFudWZhY3R1cmVfZGF0ZSI6Im5vbmUiLCJtYXRlcmlhbF9udW1iZXIiOiJub25lIiwiZ3RpbiI6Im5vbmUiLCJ1ZGkiOiJub25lIiwic2FmZXR5X2FkdmljZXMiOiJSZXNlYXJjaCBzb2Z0d2FyZSwgbm90IGEgbWVkaWNhbCBkZXZpY2UuIiwic3BlY2lhbF9vcGVyYXRpbmdfaW5zdHJ1Y3Rpb25zIjoiRm9yIDJEIEVQSSBvbmx5LiIsImFkZGl0aW9uYWxfcmVsZXZhbnRfaW5mb3JtYXRpb24iOiIifX0sInJlY29uc3RydWN0aW9uIjp7InRyYW5zZmVyX3Byb3RvY29sIjp7InByb3RvY29sIjoiSVNNUk1SRCIsInZlcnNpb24iOiIxLjQuMSJ9LCJwb3J0Ijo5MDAyLCJlbWl0dGVyIjoicmF3IiwiaW5qZWN0b3IiOiJpbWFnZSIsImNhbl9wcm9jZXNzX2FkanVzdG1lbnRfZGF0YSI6dHJ1ZSwiY2FuX3VzZV9ncHUiOmZhbHNlLCJtaW5fcmVxdWlyZWRfbWVtb3J5Ijo0MDk2LCJtaW5fY291bnRfcmVxdWlyZWRfY3B1X2NvcmVzIjoyLCJjb250ZW50X3F1YWxpZmljYXRpb25fdHlwZSI6IlJFU0VBUkNIIn0sInBhcmFtZXRlcnMiOlt7ImlkIjoiY29uZmlnIiwidHlwZSI6ImNob2ljZSIsImxhYmVsIjp7ImVuIjoiUHJlc2V0In0sImluZm9ybWF0aW9uIjp7ImVuIjoiSG93IHRoZSBnaG9zdCBpcyBjb3JyZWN0ZWQifSwiZGVmYXVsdCI6ImVwaXRyYWNyIiwidmFsdWVzIjpbeyJpZCI6ImVwaXRyYWNyIiwibmFtZSI6eyJlbiI6IkVQSS1UckFDUiJ9fSx7ImlkIjoibmF2aWdhdG9yIiwibmFtZSI6eyJlbiI6Ik5hdmlnYXRvcnMifX1dfV19
LABEL com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0="${OPENRECON}"

# OpenRecon runs only containers of root: build this one with --target openrecon.
FROM server AS openrecon
USER root

FROM server
