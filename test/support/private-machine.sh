# Turns new namespaces into a machine of its own: nothing written outside $HOME_FOLDER is seen by the real one, and the
# only disks are the loop devices in $DISKS (name=device ...).
set -euo pipefail
cd "$HOME_FOLDER"
mkdir layers && mount -t tmpfs none layers
cp -L /etc/resolv.conf /etc/hosts layers/
for top in etc usr var; do
  mkdir layers/$top layers/$top.work
  mount -t overlay none -o "lowerdir=/$top,upperdir=$PWD/layers/$top,workdir=$PWD/layers/$top.work" /$top
done
cp --remove-destination layers/resolv.conf layers/hosts /etc/
for top in run srv mnt; do mount -t tmpfs -o mode=755 none /$top; done
: >/etc/fstab

mkdir layers/dev layers/dev/shm
cp -a /dev/{null,zero,random,urandom,fuse,loop-control} layers/dev/
ln -s /proc/self/fd layers/dev/fd
chmod 1777 layers/dev/shm
mount --bind layers/dev /dev
step=$(($(cat /sys/module/loop/parameters/max_part) + 1))
# A free loop device may have any number: a mount takes one that follows from its pool.
for nth in $({ seq 0 63; ls /sys/block | sed -n 's/^loop//p'; } | sort -u); do mknod /dev/loop$nth b 7 $((nth * step)); done

standIn() { printf '#!/bin/bash\n%s\n' "$2" >"/usr/local/sbin/$1" && chmod +x "/usr/local/sbin/$1"; }
standIn apt-get 'exit 0'
standIn mail '{ echo "$2"; cat; } >>/var/alerts'
standIn systemctl 'case $* in
  "restart dovecot") echo ssl = no >/etc/dovecot/conf.d/10-ssl.conf; dovecot &>/var/dovecot.log ;;
  "restart nfs-ganesha") echo "NFSv4 { Graceless = true; }" >>/etc/ganesha/ganesha.conf; ganesha.nfsd -L /var/nfs.log &>/dev/null ;;
esac'
standIn udev "rm -f /dev/sd? /dev/sd?1
for pair in $DISKS; do
  name=\${pair%=*} loop=\${pair##*/}
  ln -s \$loop /dev/\$name
  [[ -e /sys/class/block/\${loop}p1 ]] || partx --add /dev/\$loop 2>/dev/null || continue
  rm -f /dev/\${loop}p1
  mknod /dev/\${loop}p1 b \$(tr : ' ' </sys/class/block/\${loop}p1/dev)
  ln -s \${loop}p1 /dev/\${name}1
done"
echo ready
sleep 900 &
wait
