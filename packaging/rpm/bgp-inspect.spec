# `cargo xtask dist --all` builds this, and defines `crate_version`, `revision` and `staged`, the folder of files to pack.
# The scriptlets do what those in ../debian do. rpm has no purge, so a removal keeps the state.

# The binary is static and final, and may be for another processor.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global _buildhost localhost
%global _binary_filedigest_algorithm 8
%global _binary_payload w9.zstdio

Name: bgp-inspect
Version: %{crate_version}
Release: %{revision}
Summary: Passive BGP sensor
License: MIT OR Apache-2.0
AutoReqProv: no
Requires(pre): (systemd or /usr/sbin/useradd)
Recommends: ca-certificates

%description
Watches BGP sessions with XDP and TC, and alerts on confederation leaks,
AS_SETs and other faults that routers drop in silence. It also judges pcap,
pcapng and MRT files.

%install
cp -a "%{staged}/." "%{buildroot}"
cd "%{buildroot}"
mv lib/systemd usr/lib/
rmdir lib
mv usr/share/zsh/vendor-completions usr/share/zsh/site-functions
mkdir -p usr/share/licenses/bgp-inspect
mv usr/share/doc/bgp-inspect/copyright usr/share/licenses/bgp-inspect/LICENSE-MIT
mv usr/share/doc/bgp-inspect/LICENSE-APACHE usr/share/licenses/bgp-inspect/

# The group must exist before the configuration file is given to it.
%pre
if command -v systemd-sysusers >/dev/null; then
    echo '%(cat "%{staged}/usr/lib/sysusers.d/bgp-inspect.conf")' |
        systemd-sysusers --replace=/usr/lib/sysusers.d/bgp-inspect.conf -
elif ! getent passwd bgp-inspect >/dev/null; then
    useradd --system --user-group --home-dir /var/lib/bgp-inspect --shell /usr/sbin/nologin bgp-inspect
fi

%post
if [ "$1" = 1 ]; then
    echo 'Set interfaces = ["any"] and asn in /etc/bgp-inspect/config.toml, then: systemctl enable --now bgp-inspect'
fi
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    systemctl try-restart bgp-inspect.service || true
fi

%preun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl disable --now bgp-inspect.service || true
    # It would stop by itself, but needs the binary for that.
    systemctl stop bgp-inspect-pin.service || true
fi

%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi

%files
%defattr(644, root, root, 755)
%attr(755, root, root) /usr/bin/bgp-inspect
%attr(755, root, root) /usr/bin/bgp-inspect-lab
%dir /etc/bgp-inspect
# The file will hold webhook secrets.
%config(noreplace) %attr(640, root, bgp-inspect) /etc/bgp-inspect/config.toml
/usr/lib/systemd/system/bgp-inspect.service
/usr/lib/systemd/system/bgp-inspect-pin.service
/usr/lib/sysusers.d/bgp-inspect.conf
/usr/share/bgp-inspect
/usr/share/bash-completion/completions/bgp-inspect
/usr/share/fish/vendor_completions.d/bgp-inspect.fish
/usr/share/zsh/site-functions/_bgp-inspect
%doc /usr/share/doc/bgp-inspect
%doc /usr/share/man/man1/*
%license /usr/share/licenses/bgp-inspect
